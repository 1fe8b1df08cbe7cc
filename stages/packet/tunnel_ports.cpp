#include "stages/packet/tunnel_ports.hpp"

#include <sstream>

#include <fmt/core.h>

namespace ringpipe {

TunnelPorts tunnel_ports;
std::shared_mutex tunnel_ports_mutex;

TunnelPorts::TunnelPorts(const config::Config& config) {
  const config::TunnelPorts& replaced = config.tunnels;
  for (std::size_t tunnel = 0; tunnel < wrapper_count; ++tunnel) {
    for (const std::uint16_t port : layer_table[tunnel].udp_ports) {
      if (port != 0 && !replaced.contains(tunnel)) assign(port, tunnel);
    }
  }
  for (const auto& [tunnel, ports] : replaced) {
    for (const std::uint16_t port : ports) assign(port, tunnel);
  }
  for (const config::Port& port : config.ports) {
    if (port.tunnel_port != 0 && !destinations_[port.tunnel_port])
      assign(port.tunnel_port, any_tunnel);
  }
}

TunnelPorts::TunnelPorts(const std::string& text) {
  std::istringstream words{text};
  std::uint16_t port = 0;
  for (std::string name; words >> port >> name;) {
    const auto* const wrappers_end = layer_table.begin() + wrapper_count;
    const auto* const row = std::find_if(layer_table.begin(), wrappers_end,
                                         [&](const auto& it) { return it.name == name; });
    if (name == "any") assign(port, any_tunnel);
    if (row != wrappers_end && row->udp_ports.front() != 0) assign(port, row - layer_table.begin());
  }
}

void TunnelPorts::assign(std::uint16_t port, std::size_t tunnel) {
  const bool is_any = tunnel == any_tunnel;
  text_ += fmt::format("{}{} {}", text_.empty() ? "" : " ", port,
                       is_any ? "any" : layer_table[tunnel].name);
  layers_[port] = is_any ? layer("vxlan") : static_cast<Layer>(tunnel);
  destinations_[port] = true;
  hints_[port % hint_count] = 1;
  sources_[port] = !is_any && layer_table[tunnel].replies_from_port;
  any_tunnels_[port] = is_any;
}

}  // namespace ringpipe
