// The headers of one packet in order, for those who need more than the flows.
#pragma once

#include <array>
#include <cstdint>
#include <span>
#include <string_view>

namespace ringpipe {

enum class Layer : std::uint8_t {
  eth,
  vlan,
  llc,
  mpls,
  pppoe,
  ppp,
  arp,
  ipv4,
  ipv6,
  tcp,
  udp,
  sctp,
  icmp,
  icmpv6,
  gre,
  erspan,
  vxlan,
  geneve,
  gtp,
  done,
};
inline constexpr std::array<std::string_view, static_cast<std::size_t>(Layer::done)> layer_names{
    "eth", "vlan", "llc",  "mpls",   "pppoe", "ppp",    "arp",   "ipv4",   "ipv6", "tcp",
    "udp", "sctp", "icmp", "icmpv6", "gre",   "erspan", "vxlan", "geneve", "gtp"};

class Trace {
 public:
  struct Step {
    Layer layer;
    std::uint32_t offset;
  };

  void add(Layer layer, std::size_t offset) {
    if (count_ < steps_.size()) steps_[count_++] = {layer, static_cast<std::uint32_t>(offset)};
  }
  // Forgets the headers that start at or after `offset`.
  void cut_at(std::size_t offset) {
    while (count_ != 0 && steps_[count_ - 1].offset >= offset) --count_;
  }
  [[nodiscard]] std::span<const Step> steps() const { return {steps_.data(), count_}; }

 private:
  std::array<Step, 64> steps_{};
  std::size_t count_ = 0;
};

}  // namespace ringpipe
