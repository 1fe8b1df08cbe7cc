#include "pipeline/control/reload.hpp"

#include <algorithm>
#include <atomic>
#include <set>

#include "config/limits.hpp"
#include "config/loader.hpp"

namespace ringpipe {
namespace {

using Ports = std::vector<config::Port>;

auto find_port(const Ports& ports, const std::string& name) {
  return std::ranges::find(ports, name, &config::Port::name);
}

// DPDK sets its devices up as it starts.
bool is_fixed(const config::Port& port) { return !port.eal_arguments.empty(); }

void refuse_changes(const config::Config& running, const config::Config& fresh) {
  const Ports& ports = running.ports;
  config::Problems problems;
  const auto refuse = [&](const config::Place& place, const std::string& change) {
    problems.add(place, change + ", which needs a restart");
  };
  for (const config::Port& port : fresh.ports) {
    const auto old = find_port(ports, port.name);
    const std::string where = "in \"ports\", " + describe(port);
    if (old == ports.end() || old->retirement != 0) {
      if (is_fixed(port)) refuse(port.place, where + " is new");
    } else if (old->canonical != port.canonical) {
      if (is_fixed(port) || is_fixed(*old)) refuse(port.place, where + " has changed");
    } else if (is_fixed(port) && old->is_read != port.is_read) {
      refuse(port.place,
             where + (port.is_read ? " becomes an input" : " is no longer in any \"from\""));
    }
  }
  for (const config::Port& port : ports) {
    if (is_fixed(port) && find_port(fresh.ports, port.name) == fresh.ports.end())
      refuse({fresh.file}, "in \"ports\", " + describe(port) + " is gone");
  }
  const auto compare = [&](const char* key, auto config::Config::*setting) {
    if (running.*setting != fresh.*setting)
      refuse({fresh.file}, config::quote(key) + " has changed");
  };
  compare("tunnels", &config::Config::tunnels);
  compare("reassemble", &config::Config::reassemble);
  // A table that only a rule had asked for outlives that rule.
  if (running.flows && (fresh.flows || running.flows != config::Flows{}))
    compare("flows", &config::Config::flows);
  if (!running.flows && fresh.separation().any()) refuse({fresh.file}, "\"flows.separate\" is new");
  // A file job keeps its packets' own time, and waits for its outputs.
  if (running.reads_only_files() != fresh.reads_only_files())
    refuse({fresh.file}, fresh.reads_only_files() ? "only files would be read"
                                                  : "a file job would get a live input");
  compare("lcores", &config::Config::lcores);
  compare("dispatch", &config::Config::dispatch);
  compare("idle", &config::Config::idle);
  compare("rings.size", &config::Config::ring_size);
  compare("rings.when_full", &config::Config::when_full);
  compare("metrics.listen", &config::Config::listen);
  compare("control.socket", &config::Config::control_socket);
  compare("control.group", &config::Config::control_group);
  compare("firewall_mark", &config::Config::firewall_mark);
  compare("eal", &config::Config::eal);
  problems.throw_if_any();
}

// A name keeps its id. A new one takes an id that none has had, or else the one that has been
// retired longest.
std::vector<config::PortId> renumber(const Ports& fresh, Ports& ports) {
  std::vector<config::PortId> ids(fresh.size());
  for (const bool is_known : {true, false}) {
    for (std::size_t i = 0; i < fresh.size(); ++i) {
      auto slot = std::ranges::find(ports, fresh[i].name, &config::Port::name);
      if (is_known && slot == ports.end()) continue;
      if (slot == ports.end() && ports.size() < config::limits::ports) {
        slot = ports.insert(slot, fresh[i]);
      } else if (slot == ports.end()) {
        slot = std::ranges::min_element(
            ports, {}, [](const config::Port& port) { return port.retirement - 1; });
        if (slot->retirement == 0) {
          throw config::Error(fresh[i].place,
                              "the limit of 64 ports counts those that this reload removes; remove "
                              "them in one reload, and add " +
                                  describe(fresh[i]) + " in the next");
        }
      }
      *slot = fresh[i];
      ids[i] = slot - ports.begin();
    }
  }
  return ids;
}

void retire_others(const Ports& fresh, Ports& ports) {
  std::uint64_t latest = std::ranges::max(ports, {}, &config::Port::retirement).retirement;
  for (config::Port& port : ports) {
    if (port.retirement != 0 || find_port(fresh, port.name) != fresh.end()) continue;
    port = {.name = port.name, .role = config::Port::Role::sink, .retirement = ++latest};
  }
}

// A rule without a name continues the one with the same text, or else the one that took the same
// packets. Its position says nothing, since any rule may have been put above it.
void hand_on_identities(const std::vector<config::Rule>& before, std::vector<config::Rule>& after) {
  static std::atomic<std::uint64_t> newcomers{0};
  std::vector<config::Rule*> unplaced;
  for (config::Rule& rule : after) {
    if (!rule.canonical.empty()) unplaced.push_back(&rule);
  }
  std::set<std::string_view> taken;
  for (const auto likeness : {&config::Rule::canonical, &config::Rule::selector}) {
    std::multimap<std::string_view, std::string_view> identities;
    for (const config::Rule& old : before) {
      if (!old.canonical.empty() && !taken.contains(old.identity))
        identities.emplace(old.*likeness, old.identity);
    }
    std::erase_if(unplaced, [&](config::Rule* rule) {
      const auto first = identities.lower_bound(rule->*likeness);
      if (first == identities.end() || first->first != rule->*likeness) return false;
      rule->identity = *taken.insert(identities.extract(first).mapped()).first;
      return true;
    });
  }
  for (config::Rule* const rule : unplaced)
    rule->identity = "newcomer " + std::to_string(++newcomers);
}

}  // namespace

config::Config reconcile(const config::Config& running, config::Config fresh) {
  refuse_changes(running, fresh);
  hand_on_identities(running.rules, fresh.rules);
  Ports by_id = running.ports;
  const std::vector<config::PortId> ids = renumber(fresh.ports, by_id);
  retire_others(fresh.ports, by_id);
  for (config::Rule& rule : fresh.rules) {
    config::PortSet from = 0;
    for (std::size_t id = 0; id < ids.size(); ++id) from |= (rule.from >> id & 1) << ids[id];
    rule.from = from;
    for (config::PortId& port : rule.forward) port = ids[port];
    if (!rule.balance) continue;
    for (config::Balance::Member& member : rule.balance->members) member.port = ids[member.port];
  }
  fresh.ports = std::move(by_id);
  if (running.flows) fresh.flows = running.flows;
  return fresh;
}

}  // namespace ringpipe
