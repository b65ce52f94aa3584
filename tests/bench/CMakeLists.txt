# Built on request only: ninja policy_bench
find_package(benchmark QUIET)
if(benchmark_FOUND)
  add_executable(policy_bench EXCLUDE_FROM_ALL policy.cpp)
  target_link_libraries(policy_bench PRIVATE circuit_policy fmt::fmt benchmark::benchmark)
endif()
