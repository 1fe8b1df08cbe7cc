fs = import('fs')
page_script = ''
foreach part : ['format', 'dom', 'verdict', 'tiles', 'diagram', 'ports', 'rules', 'counters', 'flows', 'page']
  page_script += fs.read('metrics/page/' + part + '.js')
endforeach
configure_file(input: 'metrics/page/status_page.hpp.in', output: 'status_page.hpp', configuration: {
  'html': fs.read('metrics/page/page.html'),
  'css': fs.read('metrics/page/page.css'),
  'js': page_script,
})

version_flag = '-DRINGPIPE_VERSION="@0@"'.format(meson.project_version())

pipeline_sources = files(
  'control/control_server.cpp', 'control/live_capture.cpp', 'control/reload.cpp',
  'control/shunt_list.cpp', 'control/supervisor.cpp', 'control/unix_socket.cpp',
  'kubernetes/api_objects.cpp',
  'metrics/http_server.cpp', 'metrics/page_data.cpp', 'metrics/prometheus.cpp', 'metrics/routes.cpp',
  'plan/file_conflicts.cpp', 'plan/filter_check.cpp', 'plan/memory.cpp', 'plan/plan.cpp',
  'plan/plan_text.cpp',
  'recall/alert_log.cpp', 'recall/capture_output.cpp', 'recall/evidence.cpp', 'recall/query.cpp',
  'recall/search.cpp', 'recall/selector.cpp', 'recall/shortfall.cpp', 'recall/slices.cpp',
  'runtime/assembly.cpp', 'runtime/eal.cpp', 'runtime/flow_keeper.cpp', 'runtime/host.cpp',
  'runtime/lcore.cpp', 'runtime/pipeline.cpp', 'runtime/pool.cpp', 'runtime/pool_handler.cpp',
  'runtime/port_table.cpp', 'runtime/reconfigure.cpp', 'runtime/snapshot.cpp',
  'status/event_log.cpp', 'status/growth.cpp', 'status/losses.cpp', 'status/monitor.cpp',
  'status/port_problem.cpp', 'status/savings.cpp', 'status/status.cpp', 'status/verdict.cpp',
)
if get_option('quick_start')
  pipeline_sources += files('runtime/quick_start.cpp')
endif
quick_start_flag = '-DRINGPIPE_QUICK_START=@0@'.format(get_option('quick_start').to_int())
pipeline_deps = [stages_dep, dependency('nlohmann_json'), dependency('libmicrohttpd'),
                 dependency('prometheus-cpp-core'), dependency('libcurl')]
pipeline_lib = static_library('pipeline', pipeline_sources, dependencies: pipeline_deps,
                              cpp_args: [version_flag, quick_start_flag], pic: false)
# DPDK makes no pool without its default handler, and a quick start loads no plug-in.
pipeline_dep = declare_dependency(link_with: pipeline_lib, dependencies: pipeline_deps,
                                  link_args: '-Wl,--no-as-needed,-lrte_mempool_ring,--as-needed')

command_sources = files(
  'main.cpp', 'cli/capture.cpp', 'cli/client.cpp', 'cli/explain.cpp', 'cli/explanation.cpp',
  'cli/extcap.cpp', 'cli/flows.cpp', 'cli/index.cpp', 'cli/kubernetes.cpp', 'cli/recall.cpp', 'cli/run.cpp',
  'cli/status_screen.cpp',  'cli/tcpdump_flags.cpp', 'cli/top.cpp', 'cli/verdict_lines.cpp', 'cli/anonymize.cpp',
  'kubernetes/api_client.cpp', 'kubernetes/cluster_view.cpp', 'kubernetes/pool_template.cpp',
  'kubernetes/roster.cpp', 'kubernetes/sidecar_metrics.cpp', 'kubernetes/watch.cpp',
)
