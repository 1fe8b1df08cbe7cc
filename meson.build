project('ringpipe', 'cpp', version: '0.1.0', license: 'BSD-3-Clause', meson_version: '>=1.0',
        default_options: ['cpp_std=c++20', 'buildtype=release', 'warning_level=3'])

cpp = meson.get_compiler('cpp')
add_project_arguments('-Wshadow', '-Wnon-virtual-dtor', language: 'cpp')

subdir('lfq/include')

# A project that embeds this one wants lfq, and should not need DPDK for it.
with_daemon = get_option('daemon') and not meson.is_subproject()

subdir('tests')
