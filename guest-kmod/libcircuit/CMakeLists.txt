include(CMakePackageConfigHelpers)

# Static, so that a program that uses it runs on machines without Circuit too.
add_library(circuit STATIC mapping.c receive.c send.c wait.c)
add_library(circuit::circuit ALIAS circuit)
set_target_properties(circuit PROPERTIES POSITION_INDEPENDENT_CODE ON C_STANDARD 11)
target_include_directories(circuit
  PUBLIC $<BUILD_INTERFACE:${CMAKE_CURRENT_SOURCE_DIR}/include>
         $<INSTALL_INTERFACE:${CMAKE_INSTALL_INCLUDEDIR}>
  PRIVATE ../include)

target_compile_definitions(circuit PRIVATE _GNU_SOURCE)
target_compile_options(circuit PRIVATE -g -ffile-prefix-map=${PROJECT_SOURCE_DIR}=.)

set(package_dir ${CMAKE_INSTALL_LIBDIR}/cmake/circuit)
file(RELATIVE_PATH CIRCUIT_PC_TO_PREFIX ${CMAKE_INSTALL_FULL_LIBDIR}/pkgconfig ${CMAKE_INSTALL_PREFIX})
configure_file(circuit.pc.in circuit.pc @ONLY)
write_basic_package_version_file(circuit-config-version.cmake COMPATIBILITY AnyNewerVersion)
install(TARGETS circuit EXPORT circuit COMPONENT library)
install(EXPORT circuit NAMESPACE circuit:: FILE circuit-config.cmake
        DESTINATION ${package_dir} COMPONENT library)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/circuit-config-version.cmake
        DESTINATION ${package_dir} COMPONENT library)
install(FILES ${CMAKE_CURRENT_BINARY_DIR}/circuit.pc
        DESTINATION ${CMAKE_INSTALL_LIBDIR}/pkgconfig COMPONENT library)
install(DIRECTORY include/circuit TYPE INCLUDE COMPONENT library)
install(DIRECTORY examples/ DESTINATION ${CMAKE_INSTALL_DOCDIR}/examples/zero-copy COMPONENT library)

if(CIRCUIT_TESTS)
  add_subdirectory(examples)
  # For the tests, which call it from Python.
  add_library(lab-circuit MODULE $<TARGET_OBJECTS:circuit>)
  set_target_properties(lab-circuit PROPERTIES LINKER_LANGUAGE C)
  install(TARGETS lab-circuit DESTINATION /usr/local/lib COMPONENT lab EXCLUDE_FROM_ALL)
  install(TARGETS circuit-send circuit-receive
          DESTINATION /usr/local/bin COMPONENT lab EXCLUDE_FROM_ALL)
endif()
