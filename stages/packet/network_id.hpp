// `flows.separate`: tells apart the networks of tenants who use the same addresses.
#pragma once

#include "stages/packet/flow_hash.hpp"

namespace ringpipe {

// The innermost VLAN id and VNI that a packet has, and a hash of any further ones. It is all zeros
// for a packet with neither.
struct NetworkId {
  std::uint64_t vni : 24 = 0;
  std::uint64_t has_vni : 1 = 0;
  std::uint64_t vlan : 12 = 0;
  std::uint64_t others : 27 = 0;

  [[nodiscard]] std::uint64_t number() const { return load<std::uint64_t>(this); }
  bool operator==(const NetworkId& other) const { return number() == other.number(); }
};

// Of the layer that has this many VNIs, and tags inside tunnels, around it. The tags outside a
// tunnel count only if there are none inside, since they may be the mirror's own.
inline NetworkId network_of(const Headers& headers, config::Separation separate, std::size_t vnis,
                            std::size_t inner_vlans) {
  NetworkId id;
  std::uint64_t others = 0;
  const auto tags = inner_vlans != 0 ? std::span{headers.inner_vlans}.first(inner_vlans)
                                     : std::span{headers.vlans}.first(headers.vlan_count);
  for (std::size_t i = 0; separate.vlan && i < tags.size(); ++i) {
    if (tags[i] == 0) continue;  // such a tag has only a priority
    others = mix(others + id.vlan);
    id.vlan = tags[i];
  }
  for (std::size_t i = 0; separate.vni && i < vnis; ++i) {
    others = mix(others + (std::uint64_t{id.has_vni} << 32 | id.vni));
    id.vni = headers.vnis[i];
    id.has_vni = 1;
  }
  id.others = others;
  return id;
}

inline NetworkId network_of(const Headers& headers, config::Separation separate) {
  return network_of(headers, separate, headers.vni_count, headers.inner_vlan_count);
}

inline NetworkId network_of(const Headers& headers, config::Separation separate,
                            const Fragment& fragment) {
  return network_of(headers, separate, fragment.vnis_outside, fragment.inner_vlans_outside);
}

}  // namespace ringpipe
