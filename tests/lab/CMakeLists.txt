# The lab's own programs. `lab up --bare` configures this folder by itself, without the product.
if(CMAKE_SOURCE_DIR STREQUAL CMAKE_CURRENT_SOURCE_DIR)
  cmake_minimum_required(VERSION 3.25)
  project(circuit-lab LANGUAGES CXX)
  set(CMAKE_CXX_STANDARD 20)
  add_compile_options(-O2 -Wall -Wextra -Wshadow)
  find_package(PkgConfig REQUIRED)
endif()

pkg_check_modules(LAB_XEN REQUIRED IMPORTED_TARGET xenvchan xenstore)

add_executable(lab-agent agent/commands.cpp agent/guests.cpp agent/link.cpp agent/main.cpp)
target_link_libraries(lab-agent PRIVATE PkgConfig::LAB_XEN)
install(TARGETS lab-agent DESTINATION /usr/local/bin COMPONENT lab EXCLUDE_FROM_ALL)
