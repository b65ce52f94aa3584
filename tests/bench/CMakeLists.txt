pkg_check_modules(BENCH_XEN REQUIRED IMPORTED_TARGET xenvchan)
add_executable(lab-bench load/main.cpp load/pipe.cpp load/setup.cpp)
target_link_libraries(lab-bench PRIVATE circuit::circuit PkgConfig::BENCH_XEN)
add_executable(lab-crowd
  crowd/askers.cpp crowd/callers.cpp crowd/load.cpp crowd/main.cpp crowd/servers.cpp
  crowd/streams.cpp)
add_executable(lab-race race/main.cpp race/meddle.cpp race/stream.cpp)
install(TARGETS lab-bench lab-crowd lab-race
  DESTINATION /usr/local/bin COMPONENT lab EXCLUDE_FROM_ALL)

# Built on request only: ninja policy_bench
find_package(benchmark QUIET)
if(benchmark_FOUND)
  add_executable(policy_bench EXCLUDE_FROM_ALL policy.cpp)
  target_link_libraries(policy_bench PRIVATE circuit_policy fmt::fmt benchmark::benchmark)
endif()
