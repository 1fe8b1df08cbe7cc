project('ringpipe', 'cpp', version: '0.3.0', license: 'BSD-3-Clause', meson_version: '>=1.0',
        default_options: ['cpp_std=c++20', 'buildtype=release', 'warning_level=3'])

cpp = meson.get_compiler('cpp')
add_project_arguments('-Wshadow', '-Wnon-virtual-dtor', language: 'cpp')
# GCC 12 reports these falsely inside std::string and fmt once it has inlined them.
if cpp.get_id() == 'gcc' and cpp.version().version_compare('<13')
  add_project_arguments('-Wno-restrict', '-Wno-stringop-overflow', language: 'cpp')
endif

subdir('lfq/include')

# A project that embeds this one wants lfq, and should not need DPDK for it.
with_daemon = get_option('daemon') and not meson.is_subproject()

if with_daemon
  root = include_directories('.')
  dpdk = dependency('libdpdk', version: '>=22.11', include_type: 'system')
  fmt = dependency('fmt')
  subdir('config')
  subdir('stages')
  subdir('pipeline')
  # Speed is decided in the libraries; these sources are large and run once.
  ringpipe = executable('ringpipe', command_sources, cpp_args: version_flag, install: true,
                        dependencies: [pipeline_dep, dependency('CLI11')],
                        override_options: ['optimization=1'])
  subdir('deploy')
endif

subdir('tests')
