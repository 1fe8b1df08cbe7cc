#include "stages/packet/tunnel_ports.hpp"

namespace ringpipe {

TunnelPorts tunnel_ports;

TunnelPorts::TunnelPorts(const config::TunnelPorts& replaced) : layers_(destinations_.size()) {
  const auto assign = [this](std::size_t tunnel, const auto& ports) {
    for (const std::uint16_t port : ports) {
      if (port == 0) continue;
      destinations_[port] = true;
      hints_[port % hint_count] = 1;
      sources_[port] = layer_table[tunnel].replies_from_port;
      layers_[port] = static_cast<Layer>(tunnel);
    }
  };
  for (std::size_t tunnel = 0; tunnel < wrapper_count; ++tunnel) {
    if (!replaced.contains(tunnel)) assign(tunnel, layer_table[tunnel].udp_ports);
  }
  for (const auto& [tunnel, ports] : replaced) assign(tunnel, ports);
}

}  // namespace ringpipe
