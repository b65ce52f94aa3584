// SPDX-License-Identifier: GPL-2.0-or-later
#include "jumps.hpp"

#include <algorithm>
#include <span>

#include <fmt/core.h>

#include "limits.hpp"

namespace circuit::policy {
namespace {

class Tracer {
  public:
    Tracer(std::vector<ChainLinks>& chains, Report& report)
        : chains_(chains), report_(report), reaches_(chains.size()) {}

    void run() {
        for (std::uint32_t chain = 0; chain < chains_.size(); ++chain) visit(chain);
        // Backwards, every chain comes before those that it jumps to.
        for (auto chain = finished_.rbegin(); chain != finished_.rend(); ++chain) {
            for (const Jump& jump : chains_[*chain].jumps) {
                chains_[jump.target].hooks.add(chains_[*chain].hooks);
            }
        }
    }

  private:
    // The most that a decision can do from the start of a chain.
    struct Reach {
        bool seen = false;
        bool too_far = false;  // reported already, here or further down
        std::size_t depth = 0;
        std::size_t rules = 0;
    };

    // The limit on chains bounds the recursion.
    void visit(std::uint32_t chain) {
        Reach& reach = reaches_[chain];
        if (reach.seen) return;
        reach.seen = true;
        reach.rules = chains_[chain].rule_count;
        path_.push_back(chain);
        for (const Jump& jump : chains_[chain].jumps) {
            if (const auto start = std::find(path_.begin(), path_.end(), jump.target);
                start != path_.end()) {
                report_loop({start, path_.end()}, jump);
                continue;
            }
            visit(jump.target);
            extend(reach, jump);
        }
        path_.pop_back();
        finished_.push_back(chain);
    }

    void extend(Reach& reach, const Jump& jump) {
        const Reach& further = reaches_[jump.target];
        reach.too_far |= further.too_far;
        if (reach.too_far) return;
        reach.depth = std::max(reach.depth, further.depth + 1);
        reach.rules += further.rules;
        if (reach.depth > limits::jump_depth) {
            report_.error(jump.position, fmt::format("jumps go more than {} chains deep from here",
                                                     limits::jump_depth));
            reach.too_far = true;
        } else if (reach.rules > limits::rules_with_jumps) {
            report_.error(jump.position,
                          fmt::format("with this jump a decision could pass more than {} rules",
                                      limits::rules_with_jumps));
            reach.too_far = true;
        }
    }

    void report_loop(std::span<const std::uint32_t> loop, const Jump& jump) {
        std::string text;
        for (const auto chain : loop.first(std::min(loop.size(), limits::jump_depth))) {
            text += fmt::format("{} -> ", chains_[chain].name);
        }
        if (loop.size() > limits::jump_depth) text += "... -> ";
        report_.error(jump.position,
                      fmt::format("this jump makes a loop: {}{}", text, chains_[jump.target].name));
    }

    std::vector<ChainLinks>& chains_;
    Report& report_;
    std::vector<Reach> reaches_;
    std::vector<std::uint32_t> path_;
    std::vector<std::uint32_t> finished_;
};

}  // namespace

void trace_jumps(std::vector<ChainLinks>& chains, Report& report) { Tracer(chains, report).run(); }

}  // namespace circuit::policy
