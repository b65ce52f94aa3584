# circuit_model_test(NAME MODEL EXPECTED OPTION...): Spin's report must match EXPECTED.
function(circuit_model_test name model expected)
  add_test(NAME Model.${name} COMMAND ./verify ${model}.pml ${ARGN}
           WORKING_DIRECTORY ${CMAKE_CURRENT_SOURCE_DIR})
  set_tests_properties(Model.${name} PROPERTIES PASS_REGULAR_EXPRESSION "${expected}"
                       FAIL_REGULAR_EXPRESSION "depth too small;out of memory" LABELS model)
endfunction()

set(sound "errors: 0\n")
set(stuck "pan:1: invalid end state")
set(wrong "pan:1: assertion violated")

circuit_model_test(NoWakeUpIsLost wake_up ${sound})
circuit_model_test(AWakeUpIsLostWithoutTheRingsRecheck wake_up ${stuck} -DNO_RING_RECHECK)
circuit_model_test(AWakeUpIsLostWithoutTheBellsRecheck wake_up ${stuck} -DNO_BELL_RECHECK)

circuit_model_test(AnOwnersStreamSurvivesMovesAndClose resize_close ${sound} -DWRITER=OWNER)
circuit_model_test(AMappersStreamSurvivesMovesAndClose resize_close ${sound} -DWRITER=MAPPER)
circuit_model_test(AStreamSurvivesARecall resize_close ${sound} -DWRITER=OWNER -DRECALL)
circuit_model_test(AStreamBreaksIfARecalledReaderReadsOn resize_close ${wrong}
                   -DWRITER=OWNER -DRECALL -DREAD_ON)
circuit_model_test(BytesAreWrongIfTheGenerationIsLoadedFirst resize_close ${wrong}
                   -DWRITER=MAPPER -DGENERATION_FIRST)
circuit_model_test(AStreamIsCutIfItsFlagIsLoadedLast resize_close ${wrong}
                   -DWRITER=OWNER -DFLAG_LAST)
circuit_model_test(AMappedRingIsFreedWithoutRingReleased resize_close ${wrong}
                   -DWRITER=OWNER -DFREE_AT_COMMIT)
circuit_model_test(AMappedRingIsFreedWithoutTheMappersClose resize_close ${wrong}
                   -DWRITER=OWNER -DFREE_AT_CLOSE)
