# The module's own source files, compiled for user space over kernel.h. Those that are left out
# hear nothing from a peer or the operator, and sockets.c and world.c take their place.
set(module ${PROJECT_SOURCE_DIR}/guest-kmod)
file(GLOB sources CONFIGURE_DEPENDS ${module}/*.c)
list(FILTER sources EXCLUDE
  REGEX "/(firewall|hook|loopback|main|mptcp|power|reserve|route|.*\\.mod)\\.c$")

function(kernel_headers_of result)
  set_property(DIRECTORY APPEND PROPERTY CMAKE_CONFIGURE_DEPENDS ${ARGN})
  foreach(file ${ARGN})
    file(STRINGS ${file} lines REGEX "^#include <(linux|net|xen|asm)/")
    list(APPEND names ${lines})
  endforeach()
  list(TRANSFORM names REPLACE ".*<(.*)>.*" "\\1")
  list(REMOVE_DUPLICATES names)
  set(${result} ${names} PARENT_SCOPE)
endfunction()

# Each kernel header becomes an empty file, but for those that kernel.h takes from user space.
file(GLOB headers ${module}/*.h)
file(GLOB stand_ins *.h)
kernel_headers_of(emptied ${sources} ${headers})
kernel_headers_of(real ${stand_ins})
list(REMOVE_ITEM emptied ${real})
foreach(name ${emptied})
  file(CONFIGURE OUTPUT empty/${name} CONTENT "")
endforeach()

add_library(fuzz_module OBJECT ${sources} files.c kernel.c network.c sockets.c xen.c
  operator.c peers.c programs.c world.c)
target_include_directories(fuzz_module PRIVATE
  .. ${module} ${module}/include ${CMAKE_CURRENT_BINARY_DIR}/empty)
target_compile_options(fuzz_module PRIVATE
  -include ${CMAKE_CURRENT_SOURCE_DIR}/kernel.h
  -fno-strict-aliasing -fno-strict-overflow
  -Wno-unused-parameter -Wno-sign-compare -Wno-missing-field-initializers -Wno-shadow
  $<$<C_COMPILER_ID:Clang>:-Wno-c2x-extensions>)
# As in Kbuild, each file is a unit. sparse checks them, and clang-tidy does not.
set_target_properties(fuzz_module PROPERTIES UNITY_BUILD OFF EXPORT_COMPILE_COMMANDS OFF)

add_library(fuzz_guest_side STATIC guest.c library.c $<TARGET_OBJECTS:fuzz_module>)
target_include_directories(fuzz_guest_side PRIVATE .. ${module}/libcircuit)
target_link_libraries(fuzz_guest_side PRIVATE circuit_abi circuit::circuit)
