if get_option('tests')
  gtest = dependency('gtest_main')
  subdir('lfq')
  # test_release.py builds these as a user would. Here they are only made known to the linter.
  foreach release : ['0.1.0', '0.2.0']
    executable('lfq_api_' + release.underscorify(), 'release' / release / 'lfq_api.cpp',
               dependencies: lfq_dep, build_by_default: false)
  endforeach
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
