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
  return warnings;
}

}  // namespace ringpipe::config
