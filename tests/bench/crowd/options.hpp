// SPDX-License-Identifier: GPL-2.0-or-later
// The NAME=VALUE words of lab-crowd.
#pragma once

#include <map>

#include "../load/system.hpp"

namespace crowd {

using bench::checked;
using bench::Clock;
using bench::Seconds;

// An address of either family.
class Endpoint {
  public:
    Endpoint(const std::string& host, int port) {
        if (inet_pton(AF_INET, host.c_str(), &four_.sin_addr) == 1) {
            family_ = AF_INET;
        } else if (inet_pton(AF_INET6, host.c_str(), &six_.sin6_addr) != 1) {
            throw std::invalid_argument(host + " is no address");
        }
        four_.sin_family = AF_INET;
        six_.sin6_family = AF_INET6;
        four_.sin_port = six_.sin6_port = htons(port);
    }

    [[nodiscard]] Endpoint plus(long ports) const {
        Endpoint moved = *this;
        moved.four_.sin_port = moved.six_.sin6_port = htons(ntohs(four_.sin_port) + ports);
        return moved;
    }
    [[nodiscard]] int family() const { return family_; }
    [[nodiscard]] socklen_t size() const {
        return family_ == AF_INET ? sizeof(four_) : sizeof(six_);
    }
    [[nodiscard]] const sockaddr* get() const {
        return family_ == AF_INET ? reinterpret_cast<const sockaddr*>(&four_)
                                  : reinterpret_cast<const sockaddr*>(&six_);
    }

  private:
    int family_ = AF_INET6;
    sockaddr_in four_{};
    sockaddr_in6 six_{};
};

class Options {
  public:
    // `defaults` names every option that there is.
    Options(std::map<std::string, std::string> defaults, const std::vector<std::string>& words)
        : values_(std::move(defaults)) {
        for (const std::string& word : words) {
            const std::size_t equals = word.find('=');
            const auto known = values_.find(word.substr(0, equals));
            if (equals == std::string::npos || known == values_.end()) {
                throw std::invalid_argument("no such option: " + word);
            }
            known->second = word.substr(equals + 1);
        }
    }

    [[nodiscard]] const std::string& text(const std::string& name) const {
        return values_.at(name);
    }
    [[nodiscard]] int number(const std::string& name, int least = 0) const {
        const int value = std::stoi(text(name));
        if (value < least) throw std::invalid_argument(name + " is too small");
        return value;
    }
    [[nodiscard]] Seconds span(const std::string& name) const {
        return Seconds(std::stod(text(name)));
    }
    [[nodiscard]] Endpoint endpoint() const { return {text("host"), number("port", 1)}; }

  private:
    std::map<std::string, std::string> values_;
};

}  // namespace crowd
