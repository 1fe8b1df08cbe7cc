# Read by lfq's own project and by ringpipe's.
lfq_dep = declare_dependency(include_directories: '.', dependencies: dependency('threads'))
meson.override_dependency('lfq', lfq_dep)

install_subdir('lfq', install_dir: get_option('includedir'), install_tag: 'devel')
import('pkgconfig').generate(name: 'lfq', description: 'Concurrent containers for C++20',
                             libraries: '-pthread', extra_cflags: '-pthread',
                             install_dir: get_option('datadir') / 'pkgconfig')
