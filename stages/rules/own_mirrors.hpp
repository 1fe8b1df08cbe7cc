// Recognises packets that exist only because of mirroring: VXLAN on its way to this broker's pool
// of sensors, from any node, and what the sensors and the network answer. Mirroring those again
// would start a loop that never ends.
//
// They are known by addresses, ports and VNI. A marker in the VXLAN header would be surer, but
// Linux's VXLAN device discards packets whose reserved bits are set.
#pragma once

#include <bitset>

#include "stages/ports/own_endpoints.hpp"
#include "stages/rings/ledger.hpp"
#include "stages/rules/matcher.hpp"

namespace ringpipe {

class OwnMirrors {
 public:
  // Null if no input of the configuration could read such packets. The result is immutable.
  static std::unique_ptr<const OwnMirrors> compile(const config::Config& config,
                                                   SharedState& state);

  OwnMirrors(const config::Config& config, SharedState& state);

  // Takes them out of a burst whose fragments are completed, and drops them as `own_mirror`. What
  // an inline port reads is the original, which must go on; it is marked, and `vxlan` and TX drop
  // its copies.
  void drop_from(Burst& burst, Ledger& ledger) const;

 private:
  // The listening end of an output's stream, or of a probe.
  struct Service {
    config::Endpoint endpoint;
    bool is_probed;  // other clients may use it, and their traffic is to be mirrored
    std::shared_ptr<const OwnEndpoints> own_endpoints;

    [[nodiscard]] bool carries(const FlowKey& flow) const;
  };
  // A rule that decides whether the pool's datagrams are wanted.
  struct PoolRule {
    Matcher matcher;
    bool sends_to_pool = false;
    bool names_vni = false;
  };
  // How surely a datagram is the pool's.
  enum class Likeness { none, port_and_vni, address_port_and_vni };

  void add_services(const config::Config& config, SharedState& state);
  [[nodiscard]] bool is_own(const Packet* packet, const Headers& headers) const;
  [[nodiscard]] bool is_own_connection(const FlowKey& flow) const;
  [[nodiscard]] bool is_own_icmp_error(const Packet* packet, const Headers& headers) const;
  [[nodiscard]] bool would_return_to_pool(const Packet* packet, const Headers& headers) const;
  [[nodiscard]] Likeness likeness_of(const FlowKey& flow, std::optional<std::uint32_t> vni) const;

  config::PortSet guarded_inputs_ = 0, inline_inputs_ = 0;
  config::PortSet host_inputs_ = 0;  // those that read what this host sends, too
  std::bitset<65536> service_ports_, pool_ports_;
  std::vector<Service> services_;
  std::vector<config::VxlanTarget> pool_;
  std::vector<PoolRule> pool_rules_;
};

}  // namespace ringpipe
