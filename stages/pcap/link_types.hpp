// Reframes the link types that people capture on as Ethernet.
#pragma once

#include <array>
#include <string>

#include "stages/packet/bytes.hpp"
#include "stages/packet/protocols.hpp"

namespace ringpipe::pcap {

inline constexpr std::uint32_t ethernet_link = 1;
using EthernetHeader = std::array<std::uint8_t, ethernet_header_size>;

// For a packet that had no Ethernet header. The addresses are locally administered ones, since
// bridges and VXLAN devices discard a frame whose source is all zeros.
constexpr EthernetHeader made_up_header(std::uint16_t type) {
  return {2,
          0,
          0,
          0,
          0,
          2,
          2,
          0,
          0,
          0,
          0,
          1,
          static_cast<std::uint8_t>(type >> 8),
          static_cast<std::uint8_t>(type)};
}

// As in "LINUX_SLL (Linux cooked v1)".
std::string link_type_name(std::uint32_t link_type);

// Throws std::runtime_error for one that is neither Ethernet nor reframed.
void check_link_type(std::uint32_t link_type);

// Fills in `header`, and returns how many of the packet's bytes it replaces.
std::size_t reframe(std::uint32_t link_type, Bytes packet, EthernetHeader& header);

}  // namespace ringpipe::pcap
