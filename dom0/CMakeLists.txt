pkg_check_modules(SYSTEMD REQUIRED IMPORTED_TARGET libsystemd)
pkg_check_modules(XEN_CONTROL REQUIRED IMPORTED_TARGET xenstore xenvchan)
pkg_check_modules(XEN_DATA REQUIRED IMPORTED_TARGET xengnttab xenevtchn)
pkg_check_modules(CARES REQUIRED IMPORTED_TARGET libcares)
pkg_check_modules(NFTABLES REQUIRED IMPORTED_TARGET libnftnl libmnl)
pkg_check_modules(CONFINEMENT REQUIRED IMPORTED_TARGET libacl libcap libseccomp)

add_library(circuit_daemon STATIC
  common/accounts.cpp
  common/channel.cpp
  common/daemon.cpp
  common/dns_answer.cpp
  common/event_loop.cpp
  common/host.cpp
  common/log.cpp
  common/message.cpp
  common/privileges.cpp
  common/syscall_filter.cpp
  common/unix_socket.cpp)
target_include_directories(circuit_daemon PUBLIC .)
target_link_libraries(circuit_daemon
  PUBLIC circuit_abi circuit_policy fmt::fmt PkgConfig::CONFINEMENT PkgConfig::SYSTEMD)

add_library(circuit_xen STATIC common/vchan.cpp common/xenstore.cpp)
target_link_libraries(circuit_xen PUBLIC circuit_daemon PRIVATE PkgConfig::XEN_CONTROL)

# Each daemon is a library that needs no Xen, which the unit tests link, and the files that do.
add_library(circuit_operator_core STATIC
  operator/admin/access.cpp
  operator/admin/protocol.cpp
  operator/admin/server.cpp
  operator/admin/share_report.cpp
  operator/admit/admission.cpp
  operator/admit/call_queue.cpp
  operator/admit/introductions.cpp
  operator/admit/link_setup.cpp
  operator/circuits/closing.cpp
  operator/circuits/proxy_queries.cpp
  operator/circuits/review.cpp
  operator/circuits/usage_reports.cpp
  operator/confinement.cpp
  operator/core/core.cpp
  operator/core/guest_configs.cpp
  operator/core/guest_role.cpp
  operator/core/proxy_role.cpp
  operator/core/sessions.cpp
  operator/io/channels.cpp
  operator/io/host_check.cpp
  operator/io/launcher.cpp
  operator/io/state_file.cpp
  operator/io/wall_alarm.cpp
  operator/model/announcements.cpp
  operator/model/directory.cpp
  operator/model/dns_cache.cpp
  operator/model/event_log.cpp
  operator/model/model.cpp
  operator/model/policy_checker.cpp
  operator/model/records.cpp
  operator/model/reporter.cpp
  operator/model/saved_state.cpp
  operator/ports/client_router.cpp
  operator/ports/firewall.cpp
  operator/ports/host_port.cpp
  operator/ports/on_demand_starts.cpp
  operator/ports/port_claims.cpp
  operator/ports/port_table.cpp
  operator/ports/table_plan.cpp
  operator/ports/uplinks.cpp
  operator/resume/adoption.cpp
  operator/resume/snapshots.cpp
  operator/service.cpp)
target_link_libraries(circuit_operator_core
  PUBLIC circuit_daemon
  PRIVATE nlohmann_json::nlohmann_json)

add_executable(circuit-operator operator/io/guest_finder.cpp operator/main.cpp)
target_link_libraries(circuit-operator PRIVATE circuit_operator_core circuit_xen)

add_library(circuit_proxy_core STATIC
  proxy/circuit/circuit.cpp
  proxy/circuit/circuit_memory.cpp
  proxy/circuit/dns_watch.cpp
  proxy/confinement.cpp
  proxy/guest/circuit_table.cpp
  proxy/guest/guest_link.cpp
  proxy/guest/inbound_calls.cpp
  proxy/guest/link_reports.cpp
  proxy/guest/outbound_calls.cpp
  proxy/guest/scheduler.cpp
  proxy/host/interface.cpp
  proxy/host/nftables.cpp
  proxy/host/nftables_rule.cpp
  proxy/host/socket_memory.cpp
  proxy/host/table.cpp
  proxy/host/tcp_socket.cpp
  proxy/host/udp_socket.cpp
  proxy/host/workers.cpp
  proxy/host_watch.cpp
  proxy/link/link_pages.cpp
  proxy/ports/calls.cpp
  proxy/ports/shared_ports.cpp
  proxy/proxy.cpp
  proxy/questions.cpp
  proxy/tcp/lingering_socket.cpp
  proxy/tcp/tcp_circuit.cpp
  proxy/udp/frames.cpp
  proxy/udp/held_datagrams.cpp
  proxy/udp/udp_circuit.cpp
  proxy/udp/udp_port.cpp
  proxy/udp/udp_receiver.cpp
  proxy/udp/udp_routes.cpp
  proxy/udp/udp_sender.cpp
  proxy/vm/udp_flows.cpp)
target_link_libraries(circuit_proxy_core
  PUBLIC circuit_daemon
  PRIVATE PkgConfig::CARES PkgConfig::NFTABLES)

add_executable(circuit-proxy proxy/main.cpp proxy/network_vm.cpp proxy/link/xen_domain.cpp)
target_link_libraries(circuit-proxy PRIVATE circuit_proxy_core circuit_xen PkgConfig::XEN_DATA)

install(TARGETS circuit-operator DESTINATION ${CMAKE_INSTALL_SBINDIR} COMPONENT operator)
install(TARGETS circuit-proxy DESTINATION ${CMAKE_INSTALL_SBINDIR} COMPONENT proxy)
