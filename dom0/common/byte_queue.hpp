// SPDX-License-Identifier: GPL-2.0-or-later
// Bytes that wait for room, in one piece.
#pragma once

#include <cstddef>
#include <vector>

#include "common/message.hpp"

namespace circuit {

class ByteQueue {
  public:
    [[nodiscard]] std::size_t size() const { return bytes_.size() - head_; }
    [[nodiscard]] bool empty() const { return size() == 0; }
    [[nodiscard]] Bytes front() const { return Bytes(bytes_).subspan(head_); }

    void push(Bytes bytes) { bytes_.insert(bytes_.end(), bytes.begin(), bytes.end()); }
    void pop(std::size_t count) {
        head_ += count;
        if (head_ < size()) return;
        bytes_.erase(bytes_.begin(), bytes_.begin() + static_cast<std::ptrdiff_t>(head_));
        head_ = 0;
        if (bytes_.empty() && bytes_.capacity() > kept_capacity) bytes_.shrink_to_fit();
    }

  private:
    // What a burst took beyond this goes back to the allocator.
    static constexpr std::size_t kept_capacity = std::size_t{16} << 10;

    std::vector<std::uint8_t> bytes_;
    std::size_t head_ = 0;
};

}  // namespace circuit
