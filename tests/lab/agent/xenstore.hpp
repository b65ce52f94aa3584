// The little of xenstore that the agents need.
#pragma once

extern "C" {
#include <xenstore.h>
}

#include <cstdlib>
#include <memory>
#include <string>
#include <vector>

#include "poller.hpp"

namespace lab {

// Where a guest offers its vchan, under its own home.
inline constexpr const char* offer_path = "data/lab";

class Xenstore {
  public:
    Xenstore() { require(handle_ != nullptr, "xs_open"); }

    // A missing key reads as empty.
    std::string read(const std::string& path) const {
        const Owned<char> value(
            static_cast<char*>(xs_read(handle_.get(), XBT_NULL, path.c_str(), nullptr)));
        return value ? value.get() : "";
    }

    std::vector<std::string> list(const std::string& path) const {
        unsigned count = 0;
        const Owned<char*> names(xs_directory(handle_.get(), XBT_NULL, path.c_str(), &count));
        if (!names) return {};
        return {names.get(), names.get() + count};
    }

    void remove(const std::string& path) { xs_rm(handle_.get(), XBT_NULL, path.c_str()); }
    bool alive(int domain) const { return xs_is_domain_introduced(handle_.get(), domain); }

    void subscribe(const std::string& path) {
        require(xs_watch(handle_.get(), path.c_str(), "lab"), "xs_watch");
    }
    void unsubscribe(const std::string& path) { xs_unwatch(handle_.get(), path.c_str(), "lab"); }
    void watch(Poller& poller) const { poller.add(xs_fileno(handle_.get()), POLLIN); }

    // Whether any subscription has fired since the last call.
    bool changed(const Poller& poller) {
        if (!poller.ready(xs_fileno(handle_.get()))) return false;
        while (Owned<char*>(xs_check_watch(handle_.get()))) continue;
        return true;
    }

  private:
    struct Free {
        void operator()(void* memory) const { std::free(memory); }
    };
    template <typename T>
    using Owned = std::unique_ptr<T, Free>;

    std::unique_ptr<xs_handle, decltype(&xs_close)> handle_{xs_open(0), xs_close};
};

}  // namespace lab
