// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/host/interface.hpp"

#include <net/if.h>
#include <sys/socket.h>

namespace circuit::proxy {
namespace {

std::string interface_name;

}  // namespace

Result<> keep_to_interface(std::string name) {
    // The kernel would cut the name, and that could be another interface's.
    if (name.size() >= IFNAMSIZ) return failure("cannot use that interface", ENAMETOOLONG);
    interface_name = std::move(name);
    return {};
}

bool has_interface() { return !interface_name.empty(); }

Result<> bind_to_interface(const Fd& socket) {
    if (!has_interface() || setsockopt(socket.get(), SOL_SOCKET, SO_BINDTODEVICE,
                                       interface_name.data(), interface_name.size()) == 0) {
        return {};
    }
    return failure("cannot use the interface", errno == ENODEV ? ENETUNREACH : errno);
}

int interface_index() {
    const Fd probe(socket(AF_INET, SOCK_DGRAM | SOCK_CLOEXEC, 0));
    int index = 0;
    socklen_t size = sizeof(index);
    if (bind_to_interface(probe))
        getsockopt(probe.get(), SOL_SOCKET, SO_BINDTOIFINDEX, &index, &size);
    return index;
}

}  // namespace circuit::proxy
