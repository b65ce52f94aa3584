// SPDX-License-Identifier: GPL-2.0-or-later
// All that guests and the proxy can say to the operator, in any order. The fuzzer and the corpus
// both prefer short inputs, so a few bytes can stand for a long stretch of history.
#include <random>

#include "board.hpp"

namespace circuit::fuzz::operator_target {
namespace {

// In place of a turn's first byte. The fuzzer's favourites, like 0xff, would make every input slow.
constexpr std::uint8_t repeat_mark = 0xdd;
constexpr std::uint8_t improvise_mark = 0xd6;
// Enough to fill a VM's share of clients or claims.
constexpr std::size_t most_added_turns = 5000;

class History {
  public:
    explicit History(fuzz_input* input) : input_(input), board_(input) {}

    void play() {
        while (input_->left != 0) {
            if (*input_->next == repeat_mark) {
                repeat();
            } else if (*input_->next == improvise_mark) {
                improvise();
            } else {
                board_.take_turn();
            }
        }
    }

  private:
    // Reads the mark and a length. Long stretches are slow, so most are short.
    std::size_t pick_turns() {
        fuzz_byte(input_);
        const std::size_t root = 1 + fuzz_below(input_, 17);
        const std::size_t turns = std::min(root * root * root, turns_left_);
        turns_left_ -= turns;
        return turns;
    }

    // The next few turns, over and over: this is what fills tables and uses up rates.
    void repeat() {
        const std::size_t turns = pick_turns();
        const std::size_t period = 1 + fuzz_below(input_, 3);
        const fuzz_input start = *input_;
        for (std::size_t turn = 0; turn < turns; ++turn) {
            if (turn % period == 0) *input_ = start;
            board_.take_turn();
        }
    }

    // Turns by chance. Few messages are damaged, since that ends the sender's part of the history.
    void improvise() {
        const std::size_t turns = pick_turns();
        std::mt19937 dice(fuzz_u16(input_));
        const fuzz_input rest = *input_;
        for (std::size_t turn = 0; turn < turns; ++turn) {
            std::array<std::uint8_t, 24> bytes{};
            const unsigned limit = dice() % 16 == 0 ? 256 : FUZZ_LEAST_DAMAGE;
            for (std::uint8_t& byte : bytes) byte = dice() % limit;
            *input_ = {bytes.data(), bytes.size()};
            board_.take_turn();
            *input_ = rest;
        }
    }

    fuzz_input* input_;
    Board board_;
    std::size_t turns_left_ = most_added_turns;
};

}  // namespace
}  // namespace circuit::fuzz::operator_target

void fuzz_operator(fuzz_input* input) { circuit::fuzz::operator_target::History(input).play(); }
