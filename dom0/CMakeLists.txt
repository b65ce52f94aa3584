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
  operator/admin_access.cpp
  operator/admin_protocol.cpp
  operator/admin_server.cpp
  operator/call_queue.cpp
  operator/confinement.cpp
  operator/directory.cpp
  operator/event_log.cpp
  operator/exchange.cpp
  operator/firewall.cpp
  operator/host_check.cpp
  operator/host_port.cpp
  operator/judge.cpp
  operator/launcher.cpp
  operator/name_book.cpp
  operator/port_book.cpp
  operator/port_book_claims.cpp
  operator/port_book_state.cpp
  operator/reception.cpp
  operator/reception_start.cpp
  operator/roll_call.cpp
  operator/saved_state.cpp
  operator/service.cpp
  operator/share_report.cpp
  operator/state_file.cpp
  operator/switchboard.cpp
  operator/switchboard_circuits.cpp
  operator/switchboard_fairness.cpp
  operator/switchboard_links.cpp
  operator/switchboard_proxy.cpp
  operator/switchboard_resume.cpp
  operator/switchboard_setup.cpp
  operator/switchboard_state.cpp
  operator/switchboard_uplinks.cpp
  operator/table_plan.cpp
  operator/wall_alarm.cpp)
target_link_libraries(circuit_operator_core
  PUBLIC circuit_daemon
  PRIVATE nlohmann_json::nlohmann_json)

add_executable(circuit-operator operator/guest_finder.cpp operator/main.cpp)
target_link_libraries(circuit-operator PRIVATE circuit_operator_core circuit_xen)

add_library(circuit_proxy_core STATIC
  proxy/calls.cpp
  proxy/circuit.cpp
  proxy/circuit_memory.cpp
  proxy/confinement.cpp
  proxy/dns_watch.cpp
  proxy/frames.cpp
  proxy/guest_link.cpp
  proxy/guest_link_calls.cpp
  proxy/host_watch.cpp
  proxy/interface.cpp
  proxy/link_pages.cpp
  proxy/nftables.cpp
  proxy/nftables_rule.cpp
  proxy/proxy.cpp
  proxy/questions.cpp
  proxy/remnant.cpp
  proxy/shared_ports.cpp
  proxy/socket_memory.cpp
  proxy/table.cpp
  proxy/tcp_circuit.cpp
  proxy/tcp_socket.cpp
  proxy/udp_circuit.cpp
  proxy/udp_circuit_receive.cpp
  proxy/udp_circuit_send.cpp
  proxy/udp_flows.cpp
  proxy/udp_port.cpp
  proxy/udp_socket.cpp
  proxy/workers.cpp)
target_link_libraries(circuit_proxy_core
  PUBLIC circuit_daemon
  PRIVATE PkgConfig::CARES PkgConfig::NFTABLES)

add_executable(circuit-proxy proxy/main.cpp proxy/network_vm.cpp proxy/xen_domain.cpp)
target_link_libraries(circuit-proxy PRIVATE circuit_proxy_core circuit_xen PkgConfig::XEN_DATA)

install(TARGETS circuit-operator DESTINATION ${CMAKE_INSTALL_SBINDIR} COMPONENT operator)
install(TARGETS circuit-proxy DESTINATION ${CMAKE_INSTALL_SBINDIR} COMPONENT proxy)
