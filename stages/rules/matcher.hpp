// Tests one rule's `from` and `match` against one packet, plainly.
#pragma once

#include <map>
#include <memory>

#include "stages/packet/packet.hpp"
#include "stages/rules/address_set.hpp"
#include "stages/rules/interface_patterns.hpp"

namespace ringpipe {

class Matcher {
 public:
  // Rules that name one list file share its set.
  using SetCache = std::map<const void*, std::shared_ptr<const AddressSet>>;

  Matcher() = default;
  Matcher(const config::Rule& rule, SetCache& sets);

  [[nodiscard]] bool matches(const Headers& headers, const Packet* packet) const {
    return (from_ & config::port_bit(packet->port)) != 0 &&
           (!outer_.used || outer_.matches(headers.outer)) &&
           (!uses_more_ || matches_more(headers, packet));
  }
  void accept_every_port() { from_ = ~config::PortSet{0}; }
  [[nodiscard]] bool matches_all() const {
    return from_ == ~config::PortSet{0} && !outer_.used && !uses_more_;
  }

 private:
  struct FlowMatcher {
    bool used = false;
    std::shared_ptr<const AddressSet> src{}, dst{}, host{};
    config::Ranges src_port{}, dst_port{}, port{}, proto{};

    [[nodiscard]] bool matches(const FlowKey& flow) const;
  };

  static FlowMatcher compile(const config::FlowMatch& match, SetCache& sets);
  [[nodiscard]] bool matches_more(const Headers& headers, const Packet* packet) const;

  config::PortSet from_ = ~config::PortSet{0};
  bool uses_more_ = false;
  FlowMatcher outer_, inner_;
  config::Ranges ethertype_, vlan_, inner_vlan_, vni_;
  config::TunnelSet tunnels_ = 0;
  std::optional<bool> fragment_, malformed_;
  std::shared_ptr<const InterfacePatterns> interfaces_;
};

// Sorted, with those that overlap or touch made one.
config::Ranges merged(config::Ranges ranges);

}  // namespace ringpipe
