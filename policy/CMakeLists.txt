find_package(tomlplusplus REQUIRED)

add_library(circuit_policy STATIC
  src/address.cpp
  src/catalog.cpp
  src/decide.cpp
  src/dns_name.cpp
  src/document.cpp
  src/encoding.cpp
  src/explain.cpp
  src/flatten.cpp
  src/flow.cpp
  src/jumps.cpp
  src/load.cpp
  src/model.cpp
  src/parse.cpp
  src/pattern.cpp
  src/policy.cpp
  src/read_chains.cpp
  src/read_ports.cpp
  src/read_rates.cpp
  src/read_rule.cpp
  src/read_selector.cpp
  src/read_shares.cpp
  src/read_vms.cpp
  src/reader.cpp
  src/report.cpp
  src/shadows.cpp
  src/shape.cpp
  src/share.cpp
  src/sieve.cpp
  src/spans.cpp
  src/text.cpp
  src/utf8.cpp
  src/words.cpp)
target_include_directories(circuit_policy PUBLIC include)
target_link_libraries(circuit_policy
  PUBLIC tl::expected
  PRIVATE fmt::fmt tomlplusplus::tomlplusplus)

# The path is the same under every prefix, and a policy that is already there is the
# administrator's.
install(CODE "
  if(NOT EXISTS \"\$ENV{DESTDIR}/etc/circuit/policy.toml\")
    file(INSTALL \"${CMAKE_CURRENT_SOURCE_DIR}/policy.toml\" DESTINATION /etc/circuit)
  endif()"
  COMPONENT operator)
install(DIRECTORY DESTINATION /etc/circuit/policy.d COMPONENT operator)
install(DIRECTORY examples DESTINATION ${CMAKE_INSTALL_DOCDIR} COMPONENT operator)
