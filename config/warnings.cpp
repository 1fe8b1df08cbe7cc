#include "config/warnings.hpp"

#include <algorithm>
#include <array>

#include <fmt/core.h>

namespace ringpipe::config {
namespace {

// A failed export leaves such a file, and the rule would silently stop matching.
bool has_empty_list(const FlowMatch& match) {
  return std::ranges::any_of(std::array{match.src, match.dst, match.host},
                             [](const AddressList& list) { return list && list->empty(); });
}

// Whoever anonymizes one output may take it that no real address leaves by any other way.
void warn_of_real_addresses(const Config& config, std::vector<std::string>& warnings) {
  const auto anonymizes = [](const Rule& rule) { return rule.has(&Action::Effects::anonymizes); };
  const auto first = std::find_if(config.rules.begin(), config.rules.end(), anonymizes);
  if (first == config.rules.end()) return;
  for (const auto& [leaks, way] :
       {std::pair{config.flows && !config.flows->log.empty(), "the flow log"},
        {config.flows && config.flows->ipfix, "IPFIX"},
        {config.shows_flows, "the status page"}}) {
    if (!leaks) continue;
    warnings.push_back(located(
        first->place, fmt::format("rule {} anonymizes packets, but {} still has real addresses",
                                  quote(first->name), way)));
  }
  for (const Rule& rule : config.rules) {
    for (std::size_t id = 0; id < config.ports.size() && !anonymizes(rule); ++id) {
      if (!config.ports[id].is_anonymized || (rule.outputs() & port_bit(id)) == 0) continue;
      warnings.push_back(located(
          rule.place,
          fmt::format("rule {} sends real addresses to port {}, which another rule anonymizes",
                      quote(rule.name), quote(config.ports[id].name))));
    }
  }
}

}  // namespace

std::vector<std::string> find_warnings(const Config& config) {
  std::vector<std::string> warnings;
  PortSet inputs = 0;
  for (std::size_t id = 0; id < config.ports.size(); ++id) {
    if (config.ports[id].is_read) inputs |= port_bit(id);
  }

  PortSet used = config.outputs();
  PortSet caught = 0;
  const Rule* catch_all = nullptr;
  for (const Rule& rule : config.rules) {
    const PortSet sees = rule.from == 0 ? inputs : rule.from;
    used |= sees;
    const std::vector<NameList>& names = rule.match.server_names;
    if (!names.empty() &&
        std::ranges::all_of(names, [](const NameList& list) { return list->empty(); })) {
      warnings.push_back(located(
          rule.place,
          fmt::format("rule {} matches nothing: its list of names is empty", quote(rule.name))));
    }
    if (has_empty_list(rule.match.outer) || has_empty_list(rule.match.inner)) {
      warnings.push_back(located(
          rule.place,
          fmt::format("rule {} matches nothing: its address list is empty", quote(rule.name))));
    }
    if (rule.balance && rule.balance->members.empty()) {
      warnings.push_back(located(
          rule.place,
          fmt::format("rule {} balances over no ports, so it drops its packets as no_sensor",
                      quote(rule.name))));
    }
    if (catch_all != nullptr && (sees & ~caught) == 0) {
      warnings.push_back(located(
          rule.place, fmt::format("rule {} is never reached: it follows the catch-all rule {}",
                                  quote(rule.name), quote(catch_all->name))));
    } else if (rule.match.empty() && rule.filter.empty() && !rule.continues) {
      caught |= sees;
      catch_all = &rule;
    }
  }

  for (std::size_t id = 0; id < config.ports.size(); ++id) {
    if ((used & port_bit(id)) != 0) continue;
    const Port& port = config.ports[id];
    warnings.push_back(
        located(port.place, fmt::format("port {} is unused: no rule names it", quote(port.name))));
  }
  warn_of_real_addresses(config, warnings);
  return warnings;
}

}  // namespace ringpipe::config
