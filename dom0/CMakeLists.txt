pkg_check_modules(SYSTEMD REQUIRED IMPORTED_TARGET libsystemd)
pkg_check_modules(XEN_CONTROL REQUIRED IMPORTED_TARGET xenstore xenvchan)
pkg_check_modules(XEN_DATA REQUIRED IMPORTED_TARGET xengnttab xenevtchn)

add_library(circuit_daemon STATIC
  common/channel.cpp
  common/daemon.cpp
  common/dns_answer.cpp
  common/event_loop.cpp
  common/log.cpp
  common/message.cpp
  common/unix_socket.cpp)
target_include_directories(circuit_daemon PUBLIC .)
target_link_libraries(circuit_daemon PUBLIC circuit_abi circuit_policy fmt::fmt PkgConfig::SYSTEMD)

# Each daemon is a library that needs no Xen, which the unit tests link, and the files that do.
add_library(circuit_operator_core STATIC
  operator/admin_protocol.cpp
  operator/admin_server.cpp
  operator/directory.cpp
  operator/exchange.cpp
  operator/host.cpp
  operator/service.cpp
  operator/switchboard.cpp
  operator/switchboard_circuits.cpp
  operator/switchboard_links.cpp
  operator/switchboard_setup.cpp)
target_link_libraries(circuit_operator_core
  PUBLIC circuit_daemon
  PRIVATE nlohmann_json::nlohmann_json)

add_executable(circuit-operator
  operator/guest_finder.cpp
  operator/main.cpp
  operator/vchan.cpp
  operator/xenstore.cpp)
target_link_libraries(circuit-operator PRIVATE circuit_operator_core PkgConfig::XEN_CONTROL)

add_library(circuit_proxy_core STATIC
  proxy/circuit.cpp
  proxy/circuit_memory.cpp
  proxy/frames.cpp
  proxy/guest_link.cpp
  proxy/link_pages.cpp
  proxy/proxy.cpp
  proxy/remnant.cpp
  proxy/tcp_circuit.cpp
  proxy/tcp_socket.cpp
  proxy/udp_circuit.cpp
  proxy/udp_flows.cpp
  proxy/udp_socket.cpp)
target_link_libraries(circuit_proxy_core PUBLIC circuit_daemon)

add_executable(circuit-proxy proxy/main.cpp proxy/xen_domain.cpp)
target_link_libraries(circuit-proxy PRIVATE circuit_proxy_core PkgConfig::XEN_DATA)

install(TARGETS circuit-operator DESTINATION ${CMAKE_INSTALL_SBINDIR} COMPONENT operator)
install(TARGETS circuit-proxy DESTINATION ${CMAKE_INSTALL_SBINDIR} COMPONENT proxy)
