#include "stages/registry.hpp"

#include "stages/actions/action.hpp"
#include "stages/pcap/filter.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {

const config::Vocabulary& vocabulary() {
  static const config::Vocabulary words = [] {
    config::Vocabulary all;
    for (const PortKind* kind : PortKind::all()) all.ports.push_back(kind->syntax);
    for (const ActionKind* kind : ActionKind::all()) all.actions.push_back(kind->syntax);
    for (const LayerRow& row : std::span{layer_table}.first(wrapper_count)) {
      all.wrappers.push_back({row.name, row.alias, row.wraps == LayerRow::Wraps::as_tunnel,
                              row.udp_ports.front() != 0});
    }
    all.check_filter = [](const std::string& expression) { const Filter compiled{expression}; };
    return all;
  }();
  return words;
}

}  // namespace ringpipe
