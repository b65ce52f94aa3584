circuit_unit_test(dom0_tests
  SOURCES rig.cpp call_queue_test.cpp core_test.cpp event_loop_test.cpp fairness_test.cpp
    resume_test.cpp service_test.cpp sharing_test.cpp state_test.cpp tcp_test.cpp udp_test.cpp
    uplink_test.cpp workers_test.cpp
  LIBRARIES circuit_operator_core circuit_proxy_core)

circuit_unit_test(host_tests
  SOURCES dns_test.cpp shared_tcp_test.cpp shared_udp_test.cpp table_test.cpp transport_test.cpp
  LIBRARIES circuit_proxy_core)
circuit_unit_test(confinement_tests SOURCES confinement_test.cpp
  LIBRARIES circuit_operator_core circuit_proxy_core)
