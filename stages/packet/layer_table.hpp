// Every header that the parser knows. A row here and its `read` function in layers/ are all that a
// protocol takes: dispatch, the short path, `match.tunnel`, `tunnels:` and the metrics follow.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>

#include "config/model.hpp"

namespace ringpipe {

struct LayerRow {
  enum class Wraps : std::uint8_t {
    nothing,
    as_tag,     // between a frame's addresses and its payload; the frame is no tunnel for that
    as_tunnel,  // another frame or packet
  };

  std::string_view name;
  Wraps wraps = Wraps::nothing;
  std::array<std::uint16_t, 3> ethertypes{};
  std::uint8_t ip_protocol = 0;
  std::array<std::uint16_t, 3> udp_ports{};  // by default
  bool replies_from_port = false;            // so the source port is a hint too
  bool carries_mirrors = false;              // whose frames may have been cut short
  std::string_view alias{};
};

inline constexpr auto layer_table = [] {
  constexpr auto tunnel = LayerRow::Wraps::as_tunnel;
  constexpr auto tag = LayerRow::Wraps::as_tag;
  // The wrappers come first, since each has a bit. The classifier reads the first seven.
  return std::to_array<LayerRow>({
      {.name = "vxlan", .wraps = tunnel, .udp_ports = {4789, 4790, 8472}, .carries_mirrors = true},
      {.name = "geneve", .wraps = tunnel, .udp_ports = {6081}, .carries_mirrors = true},
      {.name = "gre",
       .wraps = tunnel,
       .ip_protocol = 47,
       .udp_ports = {4754},
       .carries_mirrors = true},
      {.name = "erspan", .wraps = tunnel, .carries_mirrors = true},
      {.name = "gtp",
       .wraps = tunnel,
       .udp_ports = {2152},
       .replies_from_port = true,
       .alias = "gtpu"},
      {.name = "ipip", .wraps = tunnel},
      {.name = "mpls", .wraps = tunnel, .ethertypes = {0x8847, 0x8848}, .udp_ports = {6635}},
      {.name = "tzsp", .wraps = tunnel, .udp_ports = {37008}, .carries_mirrors = true},
      {.name = "hp_erm",
       .wraps = tunnel,
       .udp_ports = {7932},
       .carries_mirrors = true,
       .alias = "erm"},
      {.name = "capwap", .wraps = tunnel, .udp_ports = {5247}, .replies_from_port = true},
      {.name = "l2tp",
       .wraps = tunnel,
       .ip_protocol = 115,
       .udp_ports = {1701},
       .replies_from_port = true},
      {.name = "wccp", .wraps = tunnel},
      {.name = "wlan", .wraps = tunnel, .alias = "80211"},
      {.name = "nsh", .wraps = tunnel, .ethertypes = {0x894f}},
      {.name = "pbb", .wraps = tunnel, .ethertypes = {0x88e7}},
      {.name = "fabricpath", .wraps = tunnel, .ethertypes = {0x8903}},
      {.name = "vntag", .wraps = tag, .ethertypes = {0x8926}},
      {.name = "etag", .wraps = tag, .ethertypes = {0x893f}},
      {.name = "trustsec", .wraps = tag, .ethertypes = {0x8909}},
      {.name = "ttag", .wraps = tag, .ethertypes = {0x8988}},
      {.name = "arista", .wraps = tag, .ethertypes = {0xd28b}},
      {.name = "macsec", .wraps = tag, .ethertypes = {0x88e5}},

      {.name = "eth"},
      {.name = "vlan", .ethertypes = {0x8100, 0x88a8, 0x9100}},
      {.name = "llc"},
      {.name = "pppoe", .ethertypes = {0x8864}},
      {.name = "ppp"},
      {.name = "arp", .ethertypes = {0x0806}},
      {.name = "ipv4", .ethertypes = {0x0800}},
      {.name = "ipv6", .ethertypes = {0x86dd}},
      {.name = "tcp", .ip_protocol = 6},
      {.name = "udp", .ip_protocol = 17},
      {.name = "sctp", .ip_protocol = 132},
      {.name = "icmp", .ip_protocol = 1},
      {.name = "icmpv6", .ip_protocol = 58},
  });
}();

// A row's index, or the end of the walk.
enum class Layer : std::uint8_t { done = layer_table.size() };

// As in layer("tcp"). A name that is not in the table does not compile.
consteval Layer layer(std::string_view name) {
  std::uint8_t index = 0;
  while (layer_table.at(index).name != name) ++index;
  return Layer{index};
}

constexpr const LayerRow& row_of(Layer it) { return layer_table[static_cast<std::size_t>(it)]; }
constexpr config::TunnelSet bit_of(Layer wrapper) { return 1U << static_cast<unsigned>(wrapper); }

inline constexpr std::size_t wrapper_count = [] {
  std::size_t count = 0;
  while (layer_table[count].wraps != LayerRow::Wraps::nothing) ++count;
  return count;
}();
static_assert(wrapper_count < 32, "the last bit is config::no_tunnel");

// The wrappers that `tunnel: any` means.
inline constexpr config::TunnelSet every_tunnel = [] {
  config::TunnelSet set = 0;
  for (std::size_t i = 0; i < wrapper_count; ++i)
    set |= layer_table[i].wraps == LayerRow::Wraps::as_tunnel ? 1U << i : 0;
  return set;
}();

inline Layer layer_of_ethertype(std::uint16_t type) {
  // No two of them collide, so one look-up tells.
  static constexpr auto slot = [](std::uint32_t number) { return number % 251; };
  static constexpr auto table = [] {
    std::array<std::pair<std::uint16_t, Layer>, 251> slots{};
    slots.fill({0, Layer::done});
    for (std::size_t i = 0; i < layer_table.size(); ++i) {
      for (const std::uint16_t known : layer_table[i].ethertypes) {
        if (known != 0 && slots[slot(known)].first != 0) throw "choose another modulus";
        if (known != 0) slots[slot(known)] = {known, static_cast<Layer>(i)};
      }
    }
    return slots;
  }();
  return table[slot(type)].first == type ? table[slot(type)].second : Layer::done;
}

inline constexpr auto layers_by_ip_protocol = [] {
  std::array<Layer, 256> table{};
  table.fill(Layer::done);
  for (std::size_t i = 0; i < layer_table.size(); ++i) {
    if (layer_table[i].ip_protocol != 0) table[layer_table[i].ip_protocol] = static_cast<Layer>(i);
  }
  return table;
}();

}  // namespace ringpipe
