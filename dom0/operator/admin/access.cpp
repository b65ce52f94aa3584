// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/admin/access.hpp"

#include <grp.h>
#include <sys/socket.h>
#include <sys/stat.h>

#include <algorithm>

namespace circuit::control {

Result<Credentials> peer_credentials(const Fd& socket) {
    ucred client{};
    socklen_t size = sizeof(client);
    if (getsockopt(socket.get(), SOL_SOCKET, SO_PEERCRED, &client, &size) < 0) {
        return failure("cannot identify a client");
    }
    // With too little room the call fails, and says how much it needs.
    std::vector<gid_t> groups;
    size = 0;
    while (getsockopt(socket.get(), SOL_SOCKET, SO_PEERGROUPS, groups.data(), &size) < 0) {
        if (errno != ERANGE) return failure("cannot list a client's groups");
        groups.resize(size / sizeof(gid_t));
    }
    groups.push_back(client.gid);
    return Credentials{client.uid, std::move(groups)};
}

std::optional<gid_t> find_admin_group() {
    static const auto found = []() -> std::optional<gid_t> {
        const group* entry = getgrnam(admin_group_name);
        if (entry == nullptr) return std::nullopt;
        return entry->gr_gid;
    }();
    return found;
}

bool may_administer(const Credentials& client, uid_t own_user, std::optional<gid_t> admin_group) {
    const auto& groups = client.groups;
    return client.user == 0 || client.user == own_user ||
           (admin_group && std::find(groups.begin(), groups.end(), *admin_group) != groups.end());
}

void open_to_group(const std::string& path, gid_t group) {
    // This fails for a socket that systemd has made and given to the group itself.
    if (lchown(path.c_str(), static_cast<uid_t>(-1), group) == 0) chmod(path.c_str(), 0660);
}

}  // namespace circuit::control
