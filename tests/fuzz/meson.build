# run.sh sets up the build that these need.
foreach target : ['parser', 'reader', 'loader', 'tls', 'quic', 'index', 'anonymize']
  executable(target + '_fuzzer', target + '_fuzzer.cpp', dependencies: stages_dep,
             link_args: '-fsanitize=fuzzer')
endforeach
executable('kubernetes_fuzzer', 'kubernetes_fuzzer.cpp', dependencies: pipeline_dep,
           link_args: '-fsanitize=fuzzer')
