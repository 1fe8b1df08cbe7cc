// Reframes the link types that people capture on as Ethernet.
#pragma once

#include <array>
#include <optional>
#include <string>

#include "stages/packet/protocols.hpp"
#include "stages/packet/wire.hpp"

namespace ringpipe::pcap {

inline constexpr std::uint32_t ethernet_link = 1, cooked_link = 113, cooked2_link = 276;
using EthernetHeader = std::array<std::uint8_t, ethernet_header_size>;

struct [[gnu::may_alias]] Cooked {
  wire::U16 direction, hardware, address_size;
  std::array<std::uint8_t, 8> address;
  wire::U16 protocol;
};

struct [[gnu::may_alias]] Cooked2 {
  wire::U16 protocol, reserved;
  wire::U32 interface;
  wire::U16 hardware;
  std::uint8_t direction, address_size;
  std::array<std::uint8_t, 8> address;
};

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

// A packet as the file holds it.
struct RawPacket {
  Bytes bytes;
  std::size_t wire_length;
  bool swapped;  // the file is big-endian
};

// `header`, and then the packet's bytes from `begin`.
struct Reframed {
  EthernetHeader header{};
  std::size_t begin = 0;
  std::size_t trailer = 0;  // bytes at the end, on the wire, that are left out
};

// None for a packet that Ethernet cannot carry, such as an 802.11 beacon or a PPP control frame.
using Reframer = std::optional<Reframed> (*)(const RawPacket& packet);

// Null for a link type that is not known, and for Ethernet.
Reframer reframer_of(std::uint32_t link_type);

// As in "LINUX_SLL (Linux cooked v1)".
std::string link_type_name(std::uint32_t link_type);
[[noreturn]] void refuse_link_type(std::uint32_t link_type);

}  // namespace ringpipe::pcap
