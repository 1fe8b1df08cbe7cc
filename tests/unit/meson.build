unit_deps = [pipeline_dep, gtest, dependency('gmock'), xxhash_headers]
unit_tests = executable('unit_tests',
  'actions_test.cpp', 'balance_test.cpp', 'filter_test.cpp', 'flow_table_test.cpp', 'frames.cpp',
  'offload_test.cpp', 'parser_test.cpp', 'plan_test.cpp', 'rig.cpp', 'rules_test.cpp',
  'scripted.cpp', 'stages_test.cpp',
  dependencies: unit_deps, override_options: ['optimization=0'])
test('unit', unit_tests, protocol: 'gtest', timeout: 600)

reload_tests = executable('reload_tests', 'reload_test.cpp', dependencies: unit_deps,
                          override_options: ['optimization=0'])
test('reload', reload_tests, protocol: 'gtest', timeout: 600)
