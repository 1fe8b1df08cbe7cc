#include "pipeline/control/control_server.hpp"

#include <sys/socket.h>

#include "config/limits.hpp"
#include "pipeline/runtime/pipeline.hpp"
#include "pipeline/status/json_line.hpp"
#include "pipeline/status/status.hpp"

namespace ringpipe {
namespace {

using Json = nlohmann::json;

constexpr std::size_t largest_request = 65536;
constexpr std::size_t most_clients = 128;
constexpr std::size_t most_captures = 8;
constexpr Time capture_interval = 2 * millisecond;
constexpr Time patience = 10 * second;  // for a request to arrive, and for its answer to be read

std::string refusal(const std::string& message, int exit_status) {
  return line_of({{"error", message}, {"exit_status", exit_status}});
}

CaptureRequest capture_request(const Json& request, const Pipeline& pipeline) {
  CaptureRequest wanted{.port_names = &pipeline.port_names()};
  const std::string point = request.value("at", "rx");
  if (point != "rx" && point != "tx" && point != "drop")
    throw config::Error("a capture is at rx, tx or drop");
  wanted.point =
      point == "rx" ? CapturePoint::rx : (point == "tx" ? CapturePoint::tx : CapturePoint::drop);
  const std::string port = request.value("port", "");
  if (port.empty()) wanted.ports = ~wanted.ports;  // and those that a reload adds
  std::vector<std::string_view> names;
  for (std::size_t id = 0; id < pipeline.config().ports.size(); ++id) {
    const config::Port& known = pipeline.config().ports[id];
    if (known.retirement == 0 && names.emplace_back(known.name) == port)
      wanted.ports = config::port_bit(id);
  }
  if (wanted.ports == 0)
    throw config::Error("unknown port " + config::quote(port) + config::suggestion(port, names));
  const std::string filter = request.value("filter", "");
  try {
    if (filter.size() > config::limits::filter_bytes) throw std::invalid_argument("it is too long");
    if (!filter.empty()) wanted.filter = std::make_shared<Filter>(filter);
  } catch (const std::invalid_argument& error) {
    throw config::Error("bad filter " + config::quote(filter) + ": " + error.what());
  }
  return wanted;
}

CommunityId id_of(const std::string& text) {
  const std::optional<CommunityId> id = parse_community_id(text);
  if (!id)
    throw config::Error(config::quote(text) +
                        " is not a Community ID, like 1:LQU9qZlK+B5F3KDmev6m5PMibrg=");
  return *id;
}

std::string largest_flows(const Json& request, Pipeline& pipeline) {
  const std::size_t count = request.value("top", std::size_t{20});
  if (count == 0 || count > config::limits::listed_flows)
    throw config::Error("--top takes a number from 1 to 10000");
  std::string text = R"({"flows":[)";
  const std::optional id =
      request.contains("id") ? std::optional{id_of(request["id"])} : std::nullopt;
  for (const FlowRecord& record : pipeline.flows().largest(count, id))
    append_json(record, text.ends_with('[') ? text : text += ',');
  return text + "]}\n";
}

std::string change_shunts(const Json& request, ShuntList& shunts, bool keeps) {
  constexpr double longest = 365 * 86400;
  const double seconds = request.value("seconds", 3600.0);
  if (seconds <= 0 || seconds > longest)
    throw config::Error(keeps ? "a flow is kept for at most 365d" : "a shunt lasts at most 365d");
  const auto duration = static_cast<Time>(seconds * second);
  if (keeps && request.contains("ids")) {
    std::vector<CommunityId> ids;
    for (const Json& id : request["ids"]) ids.push_back(id_of(id));
    shunts.keep_all(ids, duration);
  } else if (request.value("remove", false)) {
    shunts.remove(id_of(request.at("id")), keeps);
  } else {
    return line_of({{"live", shunts.add(id_of(request.at("id")), duration, keeps)}});
  }
  return "{}\n";
}

std::string list_shunts(const ShuntList& shunts, bool kept) {
  Json list = Json::array();
  const Time now = steady_time();
  for (const auto& [number, shunt] : shunts.all()) {
    if (shunt.keeps != kept) continue;
    list.push_back({{"community_id", to_text(shunt.id)},
                    {"seconds_left", in_seconds(std::max(shunt.until, now) - now)}});
  }
  return line_of({{"shunts", list}});
}

std::string list_interfaces(const Port& port) {
  Json list = Json::array();
  for (const Port::Interface& interface : port.interfaces()) {
    Json senders = Json::array();
    for (const config::Prefix& host : interface.senders)
      senders.push_back(to_text(host.address, host.family));
    list.push_back({{"index", interface.index},
                    {"name", interface.name},
                    {"state", interface.state},
                    {"veth", interface.is_veth},
                    {"gone", interface.is_gone},
                    {"appeared", interface.appeared_at},
                    {"senders", senders}});
  }
  return line_of({{"interfaces", list}});
}

}  // namespace

void ControlServer::prepare(Wait& wait) const {
  acceptor_.prepare(wait);
  for (const Client& client : clients_) {
    if (client.reload != Reload::none) continue;  // or one that has hung up would end every wait
    const int events =
        (!client.answered || client.capturing ? POLLIN : 0) | (client.reply.empty() ? 0 : POLLOUT);
    wait.descriptors.push_back({client.socket.get(), static_cast<short>(events), 0});
    if (client.capture) wait.at_most(capture_interval);
  }
}

void ControlServer::serve() {
  shunts_.expire();
  for (std::size_t accepted = 0; accepted < most_clients; ++accepted) {
    sockaddr_storage peer{};
    Socket socket = acceptor_.accept(peer);
    if (!socket) break;
    if (clients_.size() == most_clients) {
      // The oldest that has said nothing makes way.
      const auto silent = std::find_if(clients_.begin(), clients_.end(),
                                       [](const Client& client) { return !client.answered; });
      if (silent == clients_.end()) continue;
      clients_.erase(silent);
    }
    clients_.push_back({std::move(socket), steady_time() + patience});
  }
  for (auto client = clients_.begin(); client != clients_.end();) {
    const bool stays = serve(*client);
    if (!stays) stop_capturing(*client);
    client = stays ? std::next(client) : clients_.erase(client);
  }
}

bool ControlServer::begin_reload() {
  bool is_wanted = false;
  for (Client& client : clients_) {
    if (client.reload != Reload::wanted) continue;
    client.reload = Reload::under_way;
    is_wanted = true;
  }
  return is_wanted;
}

void ControlServer::end_reload(const std::vector<std::string>& warnings) {
  answer_reloads(line_of({{"warnings", warnings}}));
}

void ControlServer::end_reload(const std::runtime_error& error) {
  answer_reloads(
      refusal(error.what(), dynamic_cast<const config::Error*>(&error) != nullptr ? 2 : 1));
}

void ControlServer::answer_reloads(const std::string& reply) {
  for (Client& client : clients_) {
    if (client.reload != Reload::under_way) continue;
    client.reload = Reload::none;
    client.reply = reply;
    client.deadline = steady_time() + patience;
  }
}

// False when the client is done with.
bool ControlServer::serve(Client& client) {
  if (!client.answered && !read_request(client)) return false;
  if (char byte = 0; client.capturing && recv(client.socket.get(), &byte, 1, 0) >= 0)
    stop_capturing(client);
  // Bounded, so that a busy capture leaves time for everything else.
  for (int round = 0; round < 4; ++round) {
    if (client.capture && client.reply.empty()) feed_capture(client);
    if (client.reply.empty()) break;
    const ssize_t count = send(client.socket.get(), &client.reply[client.sent],
                               client.reply.size() - client.sent, MSG_NOSIGNAL);
    if (count < 0 && errno != EAGAIN) return false;
    if (count < 0 || (client.sent += count) < client.reply.size()) break;
    client.reply.clear();
    client.sent = 0;
  }
  return (!client.answered || client.capture || client.reload != Reload::none ||
          !client.reply.empty()) &&
         steady_time() < client.deadline;
}

bool ControlServer::read_request(Client& client) {
  std::array<char, 4096> part{};
  ssize_t count = 0;
  while (client.request.size() <= largest_request &&
         client.request.find('\n') == std::string::npos &&
         (count = recv(client.socket.get(), part.data(), part.size(), 0)) > 0) {
    client.request.append(part.data(), count);
  }
  if (count < 0) return errno == EAGAIN;
  if (client.request.empty()) return false;
  try {
    if (client.request.size() > largest_request)
      throw config::Error("the request is larger than the limit of 64 KiB");
    client.reply = answer(client);
  } catch (const config::Error& error) {
    client.reply = refusal(error.what(), 2);
  } catch (const Json::exception&) {
    client.reply = refusal("the request is not a JSON object with a command", 2);
  } catch (const std::runtime_error& error) {
    client.reply = refusal(error.what(), 1);
  }
  client.answered = true;
  client.deadline =
      client.capture || client.reload != Reload::none ? never : steady_time() + patience;
  return true;
}

std::string ControlServer::answer(Client& client) {
  const Json request = Json::parse(client.request.substr(0, client.request.find('\n')));
  const std::string command = request.at("command");
  if (command == "status") return status_json(pipeline_.snapshot()) + "\n";
  if (command == "reload") {
    client.reload = Reload::wanted;
    return {};
  }
  if (command == "flows") return largest_flows(request, pipeline_);
  if (command == "shunt" || command == "keep")
    return change_shunts(request, shunts_, command == "keep");
  if (command == "shunts" || command == "kept") return list_shunts(shunts_, command == "kept");
  if (command == "drain") {
    pipeline_.drain_output(request.at("port"), !request.value("undo", false));
    return status_json(pipeline_.snapshot()) + "\n";
  }
  if (command == "interfaces")
    return list_interfaces(*pipeline_.port_named(request.at("port")).port);
  if (command == "queued") {
    const OpenPort::Queued queued = pipeline_.port_named(request.at("port")).queued();
    return line_of({{"packets", queued.packets}, {"kernel_bytes", queued.kernel_bytes}});
  }
  if (command != "capture") throw config::Error("unknown command " + config::quote(command));

  const auto captures = std::count_if(clients_.begin(), clients_.end(),
                                      [](const Client& other) { return other.capture != nullptr; });
  if (captures == most_captures)
    throw std::runtime_error("8 captures are running, which is the limit");
  client.capture = std::make_unique<LiveCapture>(capture_request(request, pipeline_),
                                                 pipeline_.plan().lcores.size(),
                                                 request.value("count", std::uint64_t{0}));
  client.capturing = true;
  publish_captures();
  return "{}\n" + client.capture->header();
}

void ControlServer::feed_capture(Client& client) {
  client.reply = client.capture->take();
  if (client.capture->is_complete()) stop_capturing(client);
  if (client.capturing || (!client.reply.empty() && !client.capture->is_complete())) return;
  client.reply += client.capture->trailer();
  client.capture.reset();
}

void ControlServer::stop_capturing(Client& client) {
  if (std::exchange(client.capturing, false)) publish_captures();
}

void ControlServer::publish_captures() {
  std::vector<CapturePoints::Feeds> feeds(pipeline_.plan().lcores.size());
  for (const Client& client : clients_) {
    for (std::size_t lcore = 0; client.capturing && lcore < feeds.size(); ++lcore) {
      feeds[lcore].push_back(client.capture->feeds()[lcore]);
    }
  }
  pipeline_.replace_captures(feeds);
}

void ControlServer::finish() {
  if (begin_reload()) end_reload(std::runtime_error("the daemon is stopping"));
  clients_.remove_if([](const Client& client) { return !client.answered; });
  for (Client& client : clients_) stop_capturing(client);
  for (const Time deadline = steady_time() + second; !clients_.empty() && steady_time() < deadline;
       usleep(500)) {
    clients_.remove_if([this](Client& client) { return !serve(client); });
  }
}

}  // namespace ringpipe
