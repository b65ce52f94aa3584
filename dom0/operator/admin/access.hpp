// SPDX-License-Identifier: GPL-2.0-or-later
// Who may use the admin socket: root, the operator's own user, and the members of one group.
#pragma once

#include <sys/types.h>

#include <optional>
#include <string>
#include <vector>

#include "common/handle.hpp"
#include "common/result.hpp"

namespace circuit::control {

inline constexpr const char* admin_group_name = "circuit";

struct Credentials {
    uid_t user = 0;
    std::vector<gid_t> groups;  // the primary and the supplementary ones
};

// As they were when the client connected.
[[nodiscard]] Result<Credentials> peer_credentials(const Fd& socket);

// Nothing if the host has no such group. It is looked up at the first call alone, since name
// services cannot work under the filter of system calls.
[[nodiscard]] std::optional<gid_t> find_admin_group();

[[nodiscard]] bool may_administer(const Credentials& client, uid_t own_user,
                                  std::optional<gid_t> admin_group);

// Lets the group reach the socket's file.
void open_to_group(const std::string& path, gid_t group);

}  // namespace circuit::control
