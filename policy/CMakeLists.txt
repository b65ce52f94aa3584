find_package(tomlplusplus REQUIRED)

add_library(circuit_policy STATIC
  src/address.cpp)
target_include_directories(circuit_policy PUBLIC include)
target_link_libraries(circuit_policy
  PUBLIC tl::expected
  PRIVATE fmt::fmt tomlplusplus::tomlplusplus)
