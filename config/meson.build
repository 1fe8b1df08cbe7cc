config_sources = files(
  'address.cpp', 'address_list.cpp', 'date.cpp', 'flows_reader.cpp', 'interface_list.cpp',
  'label_list.cpp', 'list_text.cpp', 'loader.cpp',
  'match_reader.cpp', 'name_list.cpp', 'problem.cpp', 'rule_reader.cpp', 'socket_reader.cpp',
  'text.cpp', 'tree.cpp', 'value.cpp', 'warnings.cpp',
)
config_lib = static_library('config', config_sources, include_directories: root,
                            dependencies: [fmt, dependency('yaml-cpp')], pic: false)
config_dep = declare_dependency(link_with: config_lib, include_directories: root, dependencies: fmt)
