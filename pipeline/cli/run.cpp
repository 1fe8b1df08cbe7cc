// `run`, `demo` and `check`.
#include <cmath>
#include <filesystem>
#include <fstream>

#include "pipeline/cli/commands.hpp"
#include "pipeline/cli/tcpdump_flags.hpp"
#include "pipeline/control/supervisor.hpp"
#include "pipeline/metrics/routes.hpp"
#include "pipeline/plan/file_conflicts.hpp"
#include "pipeline/plan/filter_check.hpp"
#include "pipeline/plan/memory.hpp"
#include "pipeline/runtime/eal.hpp"
#include "pipeline/runtime/host.hpp"
#include "pipeline/runtime/pipeline.hpp"
#include "pipeline/status/status.hpp"
#include "stages/base/log.hpp"
#include "stages/registry.hpp"

namespace ringpipe::cli {
namespace {

constexpr const char* demo_configuration = R"(
ports:
  tap:     {generate: {flows: 5000, size: imix, rate: 24000}}
  mirror:  {generate: {flows: 300, size: 128, rate: 16000}}
  sensor1: {discard: true}
  sensor2: {discard: true}
  history: {HISTORY}
rules:
  - {name: backups, match: {proto: tcp, port: 31000}, drop: true}
  - {name: samples, apply: [{sample: 32}, {slice: 96}], forward: history, continue: true}
  - {name: mirror, from: mirror, apply: [{limit: 10kpps}], balance: [sensor1, sensor2]}
  - name: sensors
    apply: [decap, strip_vlan, dedup, {cutoff: {only: encrypted, bytes: 16KB, then: close}}]
    balance: {ports: [sensor1, sensor2], by: addresses}
flows: {capacity: 9000}
lcores: [{stages: rx}, {stages: parse}, {stages: [parse, tx]}]
)";

// Where the demo records, until it ends. In a read-only container it may have to do without.
class DemoFolder {
 public:
  DemoFolder() {
    const char* const chosen =
        std::getenv("TMPDIR");  // NOLINT(concurrency-mt-unsafe): no other thread runs yet
    for (const std::string place : {chosen != nullptr ? chosen : "/tmp", "/dev/shm"}) {
      path_ = place + "/ringpipe-demo-XXXXXX";
      if (place.find_first_of("\"\\${}") == std::string::npos && mkdtemp(path_.data()) != nullptr)
        return;
    }
    path_.clear();
  }
  DemoFolder(const DemoFolder&) = delete;
  DemoFolder& operator=(const DemoFolder&) = delete;
  ~DemoFolder() {
    std::error_code ignored;
    if (!path_.empty()) std::filesystem::remove_all(path_, ignored);
  }

  [[nodiscard]] std::string configuration() const {
    const std::string history =
        path_.empty() ? "discard: true" : "record: \"" + path_ + "\", keep: {size: 4MB}";
    std::string text = demo_configuration;
    return text.replace(text.find("HISTORY"), std::strlen("HISTORY"), history);
  }
  // It has a place for the page's URL.
  [[nodiscard]] std::string welcome() const {
    return "The demo is running. Open {} to watch it; Ctrl-C ends it.\n" +
           (path_.empty() ? ""
                          : "It records a sample of its traffic. Try: ringpipe recall " + path_ +
                                " --since 10s --list\n");
  }

 private:
  std::string path_;
};

void apply_overrides(const Options& options, config::Config& config) {
  if (!options.socket.empty()) config.control_socket = options.socket;
  if (options.listen.empty()) return;
  config.listen = config::parse_endpoint(options.listen);
  if (!config.listen)
    throw config::Error("--listen takes an address and a port, like 127.0.0.1:9464");
}

void require_writable(const std::string& path) {
  if (path.empty() || path == "-") return;
  const std::size_t slash = path.rfind('/');
  const std::string directory = slash == std::string::npos ? "." : path.substr(0, slash + 1);
  struct stat status {};
  const bool exists = stat(path.c_str(), &status) == 0;
  if (S_ISDIR(status.st_mode) || access(exists ? path.c_str() : directory.c_str(), W_OK) != 0) {
    throw_system_error("cannot write the summary " + config::quote(path),
                       S_ISDIR(status.st_mode) ? EISDIR : errno);
  }
}

void report(const Snapshot& last, const std::string& path) {
  if (log::is_json()) {
    log::write_lines(log::Level::info, summary_text(last));
  } else if (log::enabled(log::Level::info) && log::is_writable()) {
    std::fputs(summary_text(last).c_str(), stderr);
  }
  if (path.empty()) return;
  std::ofstream file{path == "-" ? "/dev/stdout" : path,
                     path == "-" ? std::ios::app : std::ios::trunc};
  if (!(file << status_json(last) << std::endl))
    throw_system_error("cannot write the summary " + config::quote(path));
}

void warn(const config::Config& config, const Plan& plan) {
  for (const std::string& warning : config.warnings) log::warning("{}", warning);
  for (const std::string& warning : plan.warnings) log::warning("{}", warning);
  const std::size_t needed = total_mebibytes(memory_uses(plan, config));
  if (const std::optional<double> limit = host::memory_limit();
      limit && static_cast<double>(needed << 20) > *limit) {
    log::warning(
        "this configuration needs up to {} MiB of memory, but the cgroup's limit is {:.0f} MiB, "
        "past "
        "which the kernel kills the process; raise the limit, or see what takes the memory with "
        "\"ringpipe check\"",
        needed, *limit / (1 << 20));
  }
  const std::optional<double> quota = host::cpu_quota();
  if (quota && *quota < static_cast<double>(plan.lcores.size())) {
    log::warning(
        "the CPU quota of {:g} is below the {} lcores; when throttled they lose packets, so raise "
        "the limit",
        *quota, plan.lcores.size());
  }
}

// In this order, so that whatever can fail does so before a file changes.
int serve(const config::Config& config, const Plan& plan, const Options& options,
          const Signals& signals, const std::string& welcome) {
  refuse_file_conflicts(config, options.summary);
  refuse_unusable_filters(config);
  require_writable(options.summary);
  warn(config, plan);
  host::raise_descriptor_limit();
  if (!config.reads_only_files()) host::return_large_blocks();
  std::optional<UnixListener> control;
  if (!config.control_socket.empty()) control.emplace(config.control_socket, config.control_group);
  std::optional<HttpListener> listener;
  if (config.listen) listener.emplace(*config.listen);

  host::raise_capabilities();
  const Eal eal{config, plan};
  Pipeline pipeline{config, plan};
  Supervisor supervisor{pipeline,
                        signals,
                        control ? &*control : nullptr,
                        {static_cast<Time>(std::ceil(options.duration * second)), options.watch,
                         options.count, options.summary}};
  std::optional<HttpServer> http;
  if (listener) {
    const std::string url = "http://" + to_text(listener->endpoint) + "/";
    http.emplace(std::move(*listener), [&](std::string_view path) {
      return route(path, pipeline, supervisor.is_forwarding());
    });
    log::info("status page and metrics at {}", url);
    if (!welcome.empty()) fmt::print(fmt::runtime(welcome), url);
    std::fflush(stdout);
  }
  supervisor.run();
  report(pipeline.snapshot(), options.summary);
  return pipeline.has_failed() ? 1 : 0;
}

}  // namespace

int run(const Options& options) {
  const bool has_input = !options.read.empty() || !options.interface.empty();
  if (has_input ? options.write.empty() : options.config.empty() || !options.write.empty()) {
    throw config::Error(
        "run needs -c FILE, or an input (-r CAPTURE or -i INTERFACE) and -w CAPTURE");
  }
  if (!has_input && options.serves_by_flag)
    throw config::Error(
        "--config excludes --listen and --socket; the file has \"metrics\" and \"control\"");
  const Signals signals{SIGINT, SIGTERM, SIGHUP};
  FlagRun wanted =
      has_input ? run_from_flags(options)
                : FlagRun{config::load_file(options.config, vocabulary()), 0, options.duration};
  Options limited = options;
  limited.count = wanted.count;
  limited.duration = wanted.duration;
  apply_overrides(options, wanted.config);
  return serve(wanted.config, make_plan(wanted.config, host::allowed_cpus()), limited, signals, {});
}

int demo(const Options& options) {
  const Signals signals{SIGINT, SIGTERM, SIGHUP};
  const DemoFolder folder;
  config::Config config = config::load_text(folder.configuration(), "", vocabulary());
  config.listen = config::parse_endpoint(default_listen);
  config.shows_flows = true;
  apply_overrides(options, config);
  Plan plan = make_plan(config, host::allowed_cpus());
  plan.warnings.clear();  // its lcores are light enough to share any CPU
  return serve(config, plan, options, signals, folder.welcome());
}

int check(const Options& options) {
  const config::Config config = config::load_file(options.config, vocabulary());
  const Plan plan = make_plan(config, host::allowed_cpus());
  refuse_file_conflicts(config, "");
  refuse_unusable_filters(config);
  for (const auto* warnings : {&config.warnings, &plan.warnings}) {
    for (const std::string& warning : *warnings) fmt::print(stderr, "warning: {}\n", warning);
  }
  fmt::print("{}", describe(plan, config));
  return 0;
}

}  // namespace ringpipe::cli
