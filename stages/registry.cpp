#include "stages/registry.hpp"

#include <algorithm>

#include "stages/rules/filter.hpp"

namespace ringpipe {

extern const PortKind interface_port, pci_port, vdev_port, read_port, write_port, generate_port,
    discard_port;
extern const ActionKind dedup_action, decap_action, strip_vlan_action, push_vlan_action,
    slice_action, sample_action, limit_action, vxlan_action;

namespace {

constexpr std::array ports{&interface_port, &pci_port,      &vdev_port,   &read_port,
                           &write_port,     &generate_port, &discard_port};
constexpr std::array actions{&dedup_action, &decap_action,  &strip_vlan_action, &push_vlan_action,
                             &slice_action, &sample_action, &limit_action,      &vxlan_action};

template <typename Kinds>
const auto& kind_named(const Kinds& kinds, std::string_view key) {
  return **std::find_if(kinds.begin(), kinds.end(),
                        [&](auto* kind) { return kind->syntax.key == key; });
}

}  // namespace

const config::Vocabulary& vocabulary() {
  static const config::Vocabulary words = [] {
    config::Vocabulary all;
    for (const PortKind* kind : ports) all.ports.push_back(kind->syntax);
    for (const ActionKind* kind : actions) all.actions.push_back(kind->syntax);
    all.check_filter = [](const std::string& expression) { const Filter compiled{expression}; };
    return all;
  }();
  return words;
}

std::unique_ptr<Port> open_port(const PortContext& context) {
  try {
    return kind_named(ports, context.config.kind).open(context);
  } catch (const std::runtime_error& error) {
    throw std::runtime_error(describe(context.config) + ": " + error.what());
  }
}

std::unique_ptr<Action> build_action(const config::Action& action, const ActionContext& context) {
  return kind_named(actions, action.kind).build(action.settings, context);
}

}  // namespace ringpipe
