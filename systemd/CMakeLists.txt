set(unit_directory lib/systemd/system)

foreach(daemon operator proxy)
  configure_file(circuit-${daemon}.service.in circuit-${daemon}.service @ONLY)
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/circuit-${daemon}.service
          DESTINATION ${unit_directory} COMPONENT ${daemon})
endforeach()
install(FILES circuit-operator.socket DESTINATION ${unit_directory} COMPONENT operator)
