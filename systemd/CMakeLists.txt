set(unit_directory lib/systemd/system)

foreach(daemon operator proxy)
  configure_file(circuit-${daemon}.service.in circuit-${daemon}.service @ONLY)
  install(FILES ${CMAKE_CURRENT_BINARY_DIR}/circuit-${daemon}.service
          DESTINATION ${unit_directory} COMPONENT ${daemon})
endforeach()
install(FILES circuit-operator.socket circuit-start@.service
        DESTINATION ${unit_directory} COMPONENT operator)
install(FILES circuit.sysusers DESTINATION lib/sysusers.d RENAME circuit.conf COMPONENT operator)
