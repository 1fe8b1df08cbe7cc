#include "pipeline/control/reload.hpp"

#include <algorithm>

#include "config/loader.hpp"

namespace ringpipe {
namespace {

auto find_port(const config::Config& config, const std::string& name) {
  return std::find_if(config.ports.begin(), config.ports.end(),
                      [&](const config::Port& port) { return port.name == name; });
}

void refuse_changes(const config::Config& running, const config::Config& fresh) {
  config::Problems problems;
  const auto refuse = [&](const config::Place& place, const std::string& change) {
    problems.add(place, change + ", which needs a restart");
  };
  for (const config::Port& port : fresh.ports) {
    const auto old = find_port(running, port.name);
    const std::string where = "in \"ports\", " + describe(port);
    if (old == running.ports.end()) {
      refuse(port.place, where + " is new");
    } else if (old->canonical != port.canonical) {
      refuse(port.place, where + " has changed");
    } else if (old->is_read != port.is_read) {
      refuse(port.place,
             where + (port.is_read ? " becomes an input" : " is no longer in any \"from\""));
    }
  }
  for (const config::Port& port : running.ports) {
    if (find_port(fresh, port.name) == fresh.ports.end())
      refuse({fresh.file}, "in \"ports\", " + describe(port) + " is gone");
  }
  const auto compare = [&](const char* key, auto config::Config::*setting) {
    if (running.*setting != fresh.*setting)
      refuse({fresh.file}, config::quote(key) + " has changed");
  };
  compare("tunnels", &config::Config::tunnels);
  compare("reassemble", &config::Config::reassemble);
  // A table that only a rule had asked for outlives that rule.
  if (fresh.flows || running.flows != config::Flows{}) compare("flows", &config::Config::flows);
  compare("lcores", &config::Config::lcores);
  compare("dispatch", &config::Config::dispatch);
  compare("idle", &config::Config::idle);
  compare("rings.size", &config::Config::ring_size);
  compare("rings.when_full", &config::Config::when_full);
  compare("metrics.listen", &config::Config::listen);
  compare("control.socket", &config::Config::control_socket);
  compare("eal", &config::Config::eal);
  problems.throw_if_any();
}

}  // namespace

config::Config reconcile(const config::Config& running, config::Config fresh) {
  refuse_changes(running, fresh);
  std::vector<config::PortId> ids;
  for (const config::Port& port : fresh.ports)
    ids.push_back(find_port(running, port.name) - running.ports.begin());
  for (config::Rule& rule : fresh.rules) {
    config::PortSet from = 0;
    for (std::size_t id = 0; id < ids.size(); ++id) from |= (rule.from >> id & 1) << ids[id];
    rule.from = from;
    for (config::PortId& port : rule.forward) port = ids[port];
    if (!rule.balance) continue;
    for (config::Balance::Member& member : rule.balance->members) member.port = ids[member.port];
  }
  fresh.ports = running.ports;
  return fresh;
}

}  // namespace ringpipe
