// Asks a running daemon, and prints its answer: `status`, `reload`, `drain` and `health`.
#include "pipeline/cli/client.hpp"

#include <thread>

#include <sys/socket.h>

#include <fmt/format.h>

#include "config/loader.hpp"
#include "pipeline/cli/commands.hpp"
#include "pipeline/cli/status_screen.hpp"
#include "pipeline/control/unix_socket.hpp"
#include "pipeline/metrics/http_server.hpp"
#include "pipeline/status/status.hpp"

namespace ringpipe::cli {
namespace {

std::string read_line(const Descriptor& socket) {
  std::string line;
  for (std::array<char, 16384> part{}; !line.ends_with('\n');) {
    // Peeked first, since a capture's bytes follow the line.
    const ssize_t seen = recv(socket.get(), part.data(), part.size(), MSG_PEEK);
    if (seen <= 0)
      throw std::runtime_error(seen < 0 && errno == EAGAIN ? "the daemon does not answer"
                                                           : "the daemon closed the connection");
    const std::string_view text{part.data(), static_cast<std::size_t>(seen)};
    const std::size_t count = std::min(text.find('\n'), text.size() - 1) + 1;
    line += text.substr(0, count);
    recv(socket.get(), part.data(), count, 0);
  }
  return line;
}

}  // namespace

Answer ask(std::string socket_path, const Json& request) {
  // NOLINTNEXTLINE(concurrency-mt-unsafe): nothing changes the environment
  if (const char* const named = std::getenv("RINGPIPE_SOCKET");
      socket_path.empty() && named != nullptr)
    socket_path = named;
  if (socket_path.empty())
    socket_path =
        access("ringpipe.sock", F_OK) == 0 ? "ringpipe.sock" : "/run/ringpipe/ringpipe.sock";
  Descriptor socket = connect_unix(socket_path);
  const timeval patience{120, 0};  // a reload of the largest rule set takes a while
  setsockopt(socket.get(), SOL_SOCKET, SO_RCVTIMEO, &patience, sizeof patience);
  const std::string text = request.dump(-1, ' ', false, Json::error_handler_t::replace) + "\n";
  send(socket.get(), text.data(), text.size(), MSG_NOSIGNAL);
  std::string line = read_line(socket);
  Json json = Json::parse(line);
  if (json.contains("error")) {
    const std::string message = json["error"];
    if (json["exit_status"] == 2) throw config::Error(message);
    throw std::runtime_error(message);
  }
  return {std::move(line), std::move(json), std::move(socket)};
}

int status(const Options& options) {
  const Answer answer = ask(options.socket, {{"command", "status"}});
  if (options.json) {
    fmt::print("{}", answer.line);
    return 0;
  }
  for (const std::string& line : status_lines(answer.json, Json::object(), Detail::full))
    fmt::print("{}\n", line);
  return 0;
}

int reload(const Options& options) {
  const Answer answer = ask(options.socket, {{"command", "reload"}});
  for (const Json& warning : answer.json.at("warnings"))
    fmt::print(stderr, "warning: {}\n", warning.get<std::string>());
  fmt::print("reloaded\n");
  return 0;
}

int drain(const Options& options) {
  const std::string name = "port " + config::quote(options.port);
  Json status =
      ask(options.socket, {{"command", "drain"}, {"port", options.port}, {"undo", options.undoes}})
          .json;
  bool has_shown_queue = false;
  for (std::optional<std::uint64_t> shown;;
       status = ask(options.socket, {{"command", "status"}}).json) {
    if (!status["ports"].contains(options.port))
      throw std::runtime_error(name + " has been removed by a reload");
    const Json& port = status["ports"][options.port];
    if (!options.undoes && port["draining"] == false)
      throw std::runtime_error(name + " is no longer draining");
    const std::uint64_t flows = port["flows"];
    if (std::exchange(shown, flows) != flows) {
      fmt::print("{} gets {}, and has {} live flow{}\n", name,
                 options.undoes ? "new flows again" : "no new flows", grouped(flows),
                 flows == 1 ? "" : "s");
    }
    if (!options.waits) return 0;
    if (flows == 0) {
      const Json queued = ask(options.socket, {{"command", "queued"}, {"port", options.port}}).json;
      if (queued["packets"] == 0 && queued["kernel_bytes"] == 0) return 0;
      if (!std::exchange(has_shown_queue, true)) {
        fmt::print(stderr,
                   "waiting for {} to pass on {} queued packets, and {} bytes in the kernel\n",
                   name, grouped(queued["packets"]), grouped(queued["kernel_bytes"]));
      }
    }
    std::fflush(stdout);
    std::this_thread::sleep_for(std::chrono::milliseconds{250});
  }
}

int health(const Options& options) {
  const auto endpoint =
      config::parse_endpoint(options.listen.empty() ? default_listen : options.listen);
  if (!endpoint) throw config::Error("--listen takes an address and a port, like 127.0.0.1:9464");
  const int code = http_status(*endpoint, "/healthz");
  if (code != 200) throw std::runtime_error(fmt::format("unhealthy: /healthz answers {}", code));
  fmt::print("healthy\n");
  return 0;
}

}  // namespace ringpipe::cli
