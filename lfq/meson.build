project('lfq', 'cpp', version: '0.3.0', license: 'BSD-3-Clause',
        default_options: ['cpp_std=c++20'], meson_version: '>=0.63')

subdir('include')
