// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/confinement.hpp"

#include <fcntl.h>
#include <linux/netlink.h>
#include <seccomp.h>
#include <sys/stat.h>

#include <filesystem>

#include <fmt/core.h>

#include "common/log.hpp"
#include "common/privileges.hpp"
#include "common/syscall_filter.hpp"
#include "common/unix_socket.hpp"
#include "operator/admin/access.hpp"

namespace circuit::control {
namespace {

// Under systemd the folder is the user's already. One that exists may have other uses, so it keeps
// its owner.
void provide_folder(const std::string& path, mode_t mode, const Account& account) {
    if (mkdir(path.c_str(), mode) == 0 && lchown(path.c_str(), account.user, account.group) == 0) {
        return;
    }
    struct stat status {};
    if (stat(path.c_str(), &status) == 0 &&
        (status.st_uid == account.user || (status.st_mode & S_IRWXO) == S_IRWXO)) {
        return;
    }
    const auto admitted = admit_user(path, account.user, R_OK | W_OK | X_OK);
    log(Level::warning,
        admitted ? fmt::format("{}: the user {} may now write here", path, operator_user_name)
                 : fmt::format("{}: {}", path, admitted.error().to_string()));
}

// An operator that ran as root may have left it. A link could lead to any file, and is left alone.
void take_over(const std::string& path, const Account& account) {
    const Fd file(open(path.c_str(), O_PATH | O_NOFOLLOW | O_CLOEXEC));
    struct stat status {};
    if (!file || fstat(file.get(), &status) < 0 || status.st_uid != 0 || status.st_nlink != 1) {
        return;
    }
    // If this fails and that matters, the file's first use says so.
    std::ignore = fchownat(file.get(), "", account.user, static_cast<gid_t>(-1), AT_EMPTY_PATH);
}

}  // namespace

Result<> leave_root(const std::string& run_directory, const std::string& state_file) {
    const auto account = account_to_assume(operator_user_name);
    if (account) {
        // libxenvchan opens xenstore too, and takes the device when the socket is closed to it.
        admit_to_devices(*account, {"/dev/xen/gntdev", "/dev/xen/evtchn", "/dev/xen/xenbus"});
        provide_folder(run_directory, 0755, *account);
        for (const char* name : {"/operator.lock", proxy_socket_name, admin_socket_name}) {
            take_over(run_directory + name, *account);
        }
        if (!state_file.empty()) {
            provide_folder(std::filesystem::absolute(state_file).parent_path(), 0700, *account);
        }
    }
    // Only a member can give the admin socket to the group.
    std::vector<gid_t> groups;
    if (const auto group = find_admin_group()) groups.push_back(*group);
    // They are for policy files that root alone may read, and for trying a policy's congestion
    // controls and low ports.
    return drop_privileges(account, groups,
                           {CAP_DAC_READ_SEARCH, CAP_NET_ADMIN, CAP_NET_BIND_SERVICE});
}

Result<> admit_proxy(const std::string& run_directory) {
    const auto user = proxy_user();
    if (!user) return {};
    struct stat status {};
    if (stat(run_directory.c_str(), &status) == 0 && (status.st_mode & S_IXOTH) == 0) {
        log(Level::warning, fmt::format("{}: the user {} must be able to enter this folder",
                                        run_directory, proxy_user_name));
    }
    if (const auto admitted = admit_user(run_directory + proxy_socket_name, *user, R_OK | W_OK);
        !admitted) {
        return failure("cannot open the proxy's socket to its user", admitted.error().code);
    }
    return {};
}

// The calls are for xenstore's thread, the policy's folder and the state file.
Result<> restrict_syscalls() {
    return filter_syscalls(
        {{SCMP_SYS(pipe2), SCMP_SYS(getdents64), SCMP_SYS(fsync), SCMP_SYS(fdatasync),
          SCMP_SYS(rename), SCMP_SYS(renameat), SCMP_SYS(renameat2), SCMP_SYS(unlink),
          SCMP_SYS(unlinkat), SCMP_SYS(mkdir), SCMP_SYS(mkdirat)},
         {NETLINK_ROUTE}});
}

}  // namespace circuit::control
