// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/confinement.hpp"

#include <linux/netlink.h>
#include <seccomp.h>

#include "common/privileges.hpp"
#include "common/syscall_filter.hpp"

namespace circuit::proxy {

Result<> leave_root(bool in_guest) {
    const auto resources = account_to_assume(proxy_user_name);
    if (resources) admit_to_devices(*resources, {"/dev/xen/gntdev", "/dev/xen/evtchn"});
    // In dom0, xenstore would be the keys to every VM.
    if (resources && in_guest)
        admit_to_devices(*resources, {"/dev/xen/gntalloc", "/dev/xen/xenbus"});
    // The first is for marks, nftables and the choice of any congestion control.
    return drop_privileges(resources, {}, {CAP_NET_ADMIN, CAP_NET_BIND_SERVICE});
}

Result<> restrict_syscalls(bool watches_host) {
    SyscallNeeds needs{{SCMP_SYS(listen), SCMP_SYS(sendmmsg), SCMP_SYS(recvmmsg)},
                       {NETLINK_NETFILTER}};
    if (watches_host) needs.netlink_protocols.push_back(NETLINK_ROUTE);
    return filter_syscalls(needs);
}

}  // namespace circuit::proxy
