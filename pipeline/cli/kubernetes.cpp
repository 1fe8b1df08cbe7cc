// `kubernetes`: keeps a daemon's configuration and lists current with a cluster's pods and sensors.

#include <filesystem>
#include <fstream>

#include "config/limits.hpp"
#include "config/text.hpp"
#include "pipeline/cli/client.hpp"
#include "pipeline/cli/commands.hpp"
#include "pipeline/control/signals.hpp"
#include "pipeline/kubernetes/pool_template.hpp"
#include "pipeline/kubernetes/sidecar_metrics.hpp"
#include "stages/base/log.hpp"
#include "stages/registry.hpp"

namespace ringpipe::cli {
namespace {

namespace fs = std::filesystem;
using namespace ringpipe::kubernetes;

// The three files that the daemon reads.
class DaemonFiles {
 public:
  struct Contents {
    std::string configuration, interfaces = Roster::first_interfaces, names;

    bool operator==(const Contents&) const = default;
  };

  explicit DaemonFiles(fs::path folder) : folder_(std::move(folder)) {}

  [[nodiscard]] bool exist() const { return fs::exists(configuration()); }

  // Throws config::Error, and then the daemon could still start from what is there.
  void write(const Contents& contents) const {
    replace(folder_ / "names.txt", contents.names);
    replace(folder_ / "interfaces.txt", contents.interfaces);
    config::load_text(contents.configuration, configuration(), vocabulary());
    replace(configuration(), contents.configuration);
  }

 private:
  [[nodiscard]] fs::path configuration() const { return folder_ / "ringpipe.yaml"; }

  // By renaming, so that the daemon never reads half of one.
  static void replace(const fs::path& path, const std::string& text) {
    const std::string partial = path.native() + ".new";
    if (!(std::ofstream{partial} << text << std::flush) ||
        rename(partial.c_str(), path.c_str()) != 0)
      throw_system_error("cannot write " + config::quote(path.native()));
  }

  fs::path folder_;
};

std::string read_template(const std::string& path) {
  try {
    return config::read_file(path, config::limits::file_bytes);
  } catch (const std::runtime_error& error) {
    throw config::Error({path}, fmt::format("cannot read the configuration: {}", error.what()));
  }
}

ApiServer api_server(const Options::Kubernetes& asked) {
  if (!asked.api.empty()) return {asked.api, asked.account};
  // NOLINTBEGIN(concurrency-mt-unsafe): nothing changes the environment
  const char* const host = std::getenv("KUBERNETES_SERVICE_HOST");
  const char* const port = std::getenv("KUBERNETES_SERVICE_PORT");
  // NOLINTEND(concurrency-mt-unsafe)
  if (host == nullptr || port == nullptr)
    throw config::Error(
        "this is not a pod, so give the API's address, as in --api https://HOST:6443");
  const bool is_ipv6 = std::string_view{host}.find(':') != std::string_view::npos;
  return {fmt::format(fmt::runtime(is_ipv6 ? "https://[{}]:{}" : "https://{}:{}"), host, port),
          asked.account};
}

// An empty datagram to the discard port makes an idle pod answer, which shows its veth.
void provoke(const std::string& address) {
  const SocketAddress pod{config::Endpoint{config::parse_address(address).value(), 9}};
  const Socket socket{pod.family(), SOCK_DGRAM | SOCK_NONBLOCK};
  sendto(socket.get(), "", 0, 0, pod.get(), pod.size());
}

class Sidecar {
 public:
  explicit Sidecar(const Options& options)
      : options_(options),
        files_(options.kubernetes.folder),
        socket_(options.socket.empty() ? options.kubernetes.folder + "/ringpipe.sock"
                                       : options.socket),
        accepted_(read_template(options.config)),
        roster_(options.kubernetes.node),
        cluster_(
            {api_server(options.kubernetes), options.kubernetes.namespaces,
             options.kubernetes.selectors, options.kubernetes.sensors, options.kubernetes.brokers},
            [this] { waker_.wake(); }) {}

  void run(const Signals& signals) {
    while (signals.take() == 0) {
      waker_.announce_sleep();
      const bool is_applied = cluster_.has_listed() && take_turn();
      publish(is_applied);
      Wait wait;
      wait.for_input(signals.descriptor());
      wait.at_most(roster_.is_unsettled(wall_time()) ? 100 * millisecond : 500 * millisecond);
      waker_.sleep(wait);
      // Changes that come together make one reload.
      std::this_thread::sleep_for(std::chrono::milliseconds{20});
    }
  }

  // For any thread.
  SidecarState state() {
    const std::scoped_lock lock{mutex_};
    return state_;
  }

 private:
  [[nodiscard]] std::vector<Veth> ask_for_veths() const {
    std::vector<Veth> veths;
    const Answer answer =
        ask(socket_, {{"command", "interfaces"}, {"port", PoolTemplate::pods_port}});
    for (const Json& it : answer.json.at("interfaces")) {
      if (it.at("veth") == true)
        veths.push_back({it.at("index"), it.at("name"), it.at("gone"), it.at("state") == "refused",
                         it.at("appeared"), it.at("senders")});
    }
    return veths;
  }

  // Returns whether the daemon now runs all that it should.
  bool take_turn() {
    try {
      std::vector<Veth> veths = ask_for_veths();
      cluster_.refresh();
      log_pool();
      const std::vector<std::string> silent =
          roster_.update(cluster_, std::move(veths), wall_time());
      const bool has_newest_template = apply_newest_template();
      if (!has_newest_template) apply(accepted_);
      std::ranges::for_each(silent, provoke);
      return has_newest_template;
    } catch (const std::exception& error) {
      // The two containers start together.
      if (steady_time() > started_ + 5 * second)
        log::warning("cannot bring the daemon up to date: {}", error.what());
      return false;
    }
  }

  // A configuration that is refused must not keep pods and sensors from being followed.
  bool apply_newest_template() {
    std::string text;
    try {
      text = read_template(options_.config);
      if (text != accepted_ && text == refused_ && steady_time() < next_try_) return false;
      apply(text);
      accepted_ = text;
      return true;
    } catch (const std::runtime_error& error) {
      if (text == accepted_) throw;
      log::write_lines(log::Level::error,
                       fmt::format("the old configuration stays, since the new one is refused: {}",
                                   error.what()));
      refused_ = text;
      next_try_ = steady_time() + 30 * second;
      return false;
    }
  }

  void apply(const std::string& text) {
    DaemonFiles::Contents wanted{PoolTemplate{text, options_.config}.with(cluster_.sensors),
                                 roster_.interfaces(cluster_, wall_time()), roster_.names()};
    if (applied_ == wanted) return;
    applied_.reset();
    files_.write(wanted);
    ask(socket_, {{"command", "reload"}});
    applied_ = std::move(wanted);
  }

  // A wrong name or namespace looks just like a Service without pods.
  void log_pool() {
    const std::string& service = options_.kubernetes.sensors;
    std::string pool;
    for (const auto& [name, sensor] : cluster_.sensors)
      pool += (pool.empty() ? "" : ", ") + name + (sensor.is_draining ? " (draining)" : "");
    if (service.empty() || std::exchange(logged_pool_, pool) == pool) return;
    if (!pool.empty()) return log::info("the sensors are {}", config::printable(pool));
    log::warning("the Service {} has no ready pod, or does not exist, so no sensor gets traffic",
                 service);
  }

  void publish(bool is_applied) {
    const std::scoped_lock lock{mutex_};
    state_ = {cluster_.is_current(), is_applied, state_.is_ready || is_applied, roster_.states(),
              cluster_.sensors};
  }

  const Options& options_;
  DaemonFiles files_;
  std::string socket_;
  std::string accepted_, refused_;  // texts of the template
  Time started_ = steady_time(), next_try_ = 0;
  std::optional<DaemonFiles::Contents> applied_;
  std::optional<std::string> logged_pool_;
  Roster roster_;
  std::mutex mutex_;
  SidecarState state_;
  Waker waker_;
  ClusterView cluster_;
};

}  // namespace

int kubernetes(const Options& options) {
  const Options::Kubernetes& asked = options.kubernetes;
  const Signals signals{SIGINT, SIGTERM};
  if (!asked.only_prepares && asked.node.empty())
    throw config::Error("kubernetes needs this node's name, by --node or $NODE_NAME");
  // Files that are there are of an earlier run, and better than these.
  if (const DaemonFiles files{asked.folder}; !files.exist()) {
    files.write(
        {.configuration = PoolTemplate{read_template(options.config), options.config}.with({}),
         .names = {}});
  }
  if (asked.only_prepares) return 0;

  std::optional<HttpListener> listener;
  if (!options.listen.empty()) {
    const std::optional<config::Endpoint> endpoint = config::parse_endpoint(options.listen);
    if (!endpoint) throw config::Error("--listen takes an address and a port, like 127.0.0.1:9465");
    log::info("metrics at http://{}/metrics", to_text(listener.emplace(*endpoint).endpoint));
  }
  Sidecar sidecar{options};
  std::optional<HttpServer> http;
  if (listener)
    http.emplace(std::move(*listener),
                 [&](std::string_view path) { return route(path, sidecar.state()); });
  sidecar.run(signals);
  return 0;
}

}  // namespace ringpipe::cli
