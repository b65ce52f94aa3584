# The module itself is built by Kbuild, against a kernel's headers.
add_library(circuit_abi INTERFACE)
target_include_directories(circuit_abi INTERFACE include)

configure_file(setup/circuit-guest.service.in circuit-guest.service @ONLY)
install(PROGRAMS setup/circuit-guest-setup TYPE SBIN COMPONENT guest)
install(PROGRAMS setup/circuit-ss TYPE BIN COMPONENT guest)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/circuit-guest.service
        DESTINATION lib/systemd/system COMPONENT guest)
install(FILES setup/80-circuit.rules DESTINATION lib/udev/rules.d COMPONENT guest)
install(FILES setup/xen_circuit.conf DESTINATION lib/modules-load.d COMPONENT guest)

add_subdirectory(libcircuit)
