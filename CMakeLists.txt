cmake_minimum_required(VERSION 3.25)
project(circuit VERSION 0.1.0 LANGUAGES C CXX)

set(CMAKE_CXX_STANDARD 20)
set(CMAKE_CXX_STANDARD_REQUIRED ON)
set(CMAKE_CXX_EXTENSIONS OFF)
set(CMAKE_EXPORT_COMPILE_COMMANDS ON)
if(NOT CMAKE_BUILD_TYPE)
  set(CMAKE_BUILD_TYPE Release CACHE STRING "Build type" FORCE)
endif()
# Assertions guard our own invariants, never input, so they stay on in releases.
set(CMAKE_CXX_FLAGS_RELEASE "-O2")
set(CMAKE_C_FLAGS_RELEASE "-O2")

option(CIRCUIT_TESTS "Build the tests and the lab's tools" ON)
option(CIRCUIT_WERROR "Treat warnings as errors" ON)

add_compile_options(-Wall -Wextra -Wshadow -fstack-protector-strong
                    $<$<BOOL:${CIRCUIT_WERROR}>:-Werror>)
add_compile_definitions(CIRCUIT_VERSION="${PROJECT_VERSION}" _GLIBCXX_ASSERTIONS)

include(GNUInstallDirs)
find_package(PkgConfig REQUIRED)
find_package(fmt REQUIRED)
find_package(tl-expected REQUIRED)
find_package(nlohmann_json REQUIRED)
if(CIRCUIT_TESTS)
  enable_testing()
endif()

add_subdirectory(guest-kmod)
add_subdirectory(policy)
add_subdirectory(dom0)
add_subdirectory(cli)
add_subdirectory(systemd)
if(CIRCUIT_TESTS)
  add_subdirectory(tests)
endif()
