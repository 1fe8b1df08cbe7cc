#include "pipeline/kubernetes/pool_template.hpp"

#include "config/limits.hpp"
#include "config/text.hpp"
#include "config/tree.hpp"
#include "stages/base/log.hpp"

namespace ringpipe::kubernetes {
namespace {

using Tree = nlohmann::ordered_json;

constexpr const char* pool_port = "sensors";
// A reload counts the ports that it removes too, so room is left for some of those.
constexpr std::size_t most_ports = config::limits::ports - 16;

Tree to_json(const config::Node& node) {  // NOLINT(misc-no-recursion): the parser limits the depth
  using Kind = config::Node::Kind;
  if (node.kind == Kind::scalar) return node.text;
  if (node.kind == Kind::empty) return nullptr;
  Tree made = node.kind == Kind::list ? Tree::array() : Tree::object();
  for (const config::Tree& item : node.items) made.push_back(to_json(*item));
  for (const auto& [key, value] : node.entries) made[key->text] = to_json(*value);
  return made;
}

// Returns whether the `balance` had the pool.
bool expand(Tree& balance, const std::vector<std::string>& names) {
  Tree& ports = balance.contains("ports") ? balance["ports"] : balance;
  Tree members = Tree::array();
  bool has_pool = false;
  for (const Tree& port : ports) {
    has_pool = has_pool || port == pool_port;
    if (port != pool_port) members.push_back(port);
  }
  for (const std::string& name : names) members.push_back(name);
  if (has_pool) ports = members;
  return has_pool;
}

}  // namespace

PoolTemplate::PoolTemplate(const std::string& text, const std::string& file) {
  config::Problems problems;
  tree_ = to_json(*config::parse_yaml(config::normalise_text(text), file, problems));
  problems.throw_if_any();
  if (!tree_.contains("ports") || !tree_["ports"].contains(pods_port) || !tree_.contains("rules"))
    throw config::Error(
        {file}, R"(it needs "rules", and the port pods: {interface: {file: interfaces.txt}})");
  if (!tree_["rules"].is_array()) tree_["rules"] = Tree::array({tree_["rules"]});
  const Tree& ports = tree_["ports"];
  if (ports.contains(pool_port) && !ports[pool_port].is_object() && !ports[pool_port].is_null())
    throw config::Error({file}, R"(the port "sensors" must be a map, such as {vni: 7})");
}

std::string PoolTemplate::with(const std::map<std::string, Sensor>& sensors) const {
  Tree made = tree_;
  Tree& ports = made["ports"];
  const Tree settings = ports.value(pool_port, Tree{});
  ports.erase(pool_port);
  std::vector<std::string> names;
  Tree pool = Tree::object();
  for (const auto& [pod, sensor] : sensors) {
    if (ports.size() + pool.size() >= most_ports) {
      log::warning("only {} of the {} sensors are used, since a daemon's ports are limited",
                   pool.size(), sensors.size());
      break;
    }
    Tree& port = pool[names.emplace_back(ports.contains(pod) ? "sensor " + pod : pod)] = settings;
    port["remote"] = fmt::format("[{}]:{}", sensor.address, sensor.port);
    if (sensor.is_draining) port["drain"] = true;
  }
  bool is_used = false;
  for (Tree& rule : made["rules"]) {
    if (rule.contains("balance") && expand(rule["balance"], names)) is_used = true;
  }
  if (is_used) ports.update(pool);
  return made.dump(1, ' ', false, Tree::error_handler_t::replace) + "\n";
}

}  // namespace ringpipe::kubernetes
