if get_option('tests')
  gtest = dependency('gtest_main')
  subdir('lfq')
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
