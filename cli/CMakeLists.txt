find_package(CLI11 REQUIRED)

add_executable(circuit-admin
  src/connection.cpp
  src/main.cpp
  src/policy_check.cpp
  src/queries.cpp
  src/table.cpp
  src/terminal.cpp
  src/units.cpp
  src/views.cpp)
target_link_libraries(circuit-admin PRIVATE
  circuit_policy CLI11::CLI11 fmt::fmt nlohmann_json::nlohmann_json tl::expected)

install(TARGETS circuit-admin COMPONENT admin)
