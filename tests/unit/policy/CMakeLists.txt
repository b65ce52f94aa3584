find_package(rapidcheck REQUIRED)

circuit_unit_test(policy_tests
  SOURCES decide_test.cpp language_test.cpp load_test.cpp property_test.cpp vms_test.cpp
  LIBRARIES circuit_policy rapidcheck)
