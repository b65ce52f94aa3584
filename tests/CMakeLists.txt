find_package(GTest REQUIRED)
include(GoogleTest)

# circuit_unit_test(NAME SOURCES ... LIBRARIES ...)
function(circuit_unit_test name)
  cmake_parse_arguments(ARG "" "" "SOURCES;LIBRARIES" ${ARGN})
  add_executable(${name} ${ARG_SOURCES})
  target_link_libraries(${name} PRIVATE ${ARG_LIBRARIES} GTest::gmock_main)
  # Test code is cheap to run and dear to optimise.
  target_compile_options(${name} PRIVATE -O0)
  target_compile_definitions(${name} PRIVATE CIRCUIT_SOURCE_DIR="${PROJECT_SOURCE_DIR}")
  gtest_discover_tests(${name} DISCOVERY_MODE PRE_TEST)
endfunction()

add_subdirectory(unit/ring)
add_subdirectory(unit/policy)
add_subdirectory(unit/dom0)
add_subdirectory(unit/cli)
add_subdirectory(lab)
