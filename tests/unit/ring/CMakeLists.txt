find_package(rapidcheck REQUIRED)
find_package(Threads REQUIRED)
circuit_unit_test(ring_test
  SOURCES layout_test.cpp ring_test.cpp signal_test.cpp
  LIBRARIES circuit_abi rapidcheck Threads::Threads)
