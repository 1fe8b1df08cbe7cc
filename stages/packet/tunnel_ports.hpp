// The UDP ports at which each tunnel is looked for. A port is only a hint: the content decides.
#pragma once

#include <bitset>
#include <shared_mutex>
#include <string>
#include <vector>

#include "stages/packet/layer_table.hpp"

namespace ringpipe {

class TunnelPorts {
 public:
  // The table's defaults, except for the tunnels that the configuration names.
  explicit TunnelPorts(const config::Config& config = {});
  // From its `text`. What is not known is passed over.
  explicit TunnelPorts(const std::string& text);

  // Each port and then its tunnel, as a recording notes them.
  [[nodiscard]] const std::string& text() const { return text_; }

  [[nodiscard]] bool may_be_tunnel(std::size_t source, std::size_t destination) const {
    if ((hints_[destination % hint_count] | hints_[source % hint_count]) == 0) [[likely]]
      return false;
    return destinations_[destination] || sources_[source];
  }
  // Layer::done if it is no tunnel's.
  [[nodiscard]] Layer at_destination(std::uint16_t port) const {
    return destinations_[port] ? layers_[port] : Layer::done;
  }
  [[nodiscard]] Layer at_source(std::uint16_t port) const {
    return sources_[port] ? layers_[port] : Layer::done;
  }

  // A `udp` port listens there, and no tunnel has been given it, so each is tried.
  [[nodiscard]] bool is_any_tunnels(std::uint16_t port) const { return any_tunnels_[port]; }

 private:
  static constexpr std::size_t hint_count = 1024;
  static constexpr std::size_t any_tunnel = wrapper_count;

  void assign(std::uint16_t port, std::size_t tunnel);

  std::array<std::uint8_t, hint_count> hints_{};  // the next two, folded to stay in the cache
  std::bitset<65536> destinations_, sources_, any_tunnels_;
  std::vector<Layer> layers_ = std::vector<Layer>(destinations_.size());
  std::string text_;
};

// The process's, which changes only while no lcore polls its stages.
extern TunnelPorts tunnel_ports;
// Any other thread that parses packets shares this meanwhile.
extern std::shared_mutex tunnel_ports_mutex;

}  // namespace ringpipe
