if get_option('tests')
  gtest = dependency('gtest_main')
  subdir('lfq')
  # test_release.py builds this as a user would. Here it is only made known to the linter.
  executable('lfq_api', 'release/0.1.0/lfq_api.cpp', dependencies: lfq_dep, build_by_default: false)
  # Relacy switches stacks by itself, which the sanitizers cannot follow.
  if get_option('b_sanitize') == 'none'
    subdir('model')
  endif
  if with_daemon
    subdir('unit')
  endif
endif

if get_option('fuzzers')
  subdir('fuzz')
endif

if get_option('benchmarks')
  subdir('bench/lfq')
  if with_daemon
    subdir('bench')
  endif
endif
