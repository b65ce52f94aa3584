# The module itself is built by Kbuild, against a kernel's headers.
add_library(circuit_abi INTERFACE)
target_include_directories(circuit_abi INTERFACE include)
