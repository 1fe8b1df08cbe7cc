#include "stages/pcap/link_types.hpp"

#include <algorithm>
#include <stdexcept>

#include <fmt/core.h>
#include <pcap/pcap.h>

namespace ringpipe::pcap {
namespace {

constexpr std::uint32_t bsd_loopback = 0, openbsd_loopback = 108;
constexpr std::uint32_t raw = 101, old_raw = 12, openbsd_raw = 14, raw_ipv4 = 228, raw_ipv6 = 229;
constexpr std::uint32_t cooked = 113, cooked2 = 276;

struct Cooked {
  std::size_t size, protocol, direction, address_length, address;
};

std::size_t reframe_cooked(const Cooked& layout, Bytes packet, EthernetHeader& header) {
  constexpr std::uint8_t to_broadcast = 1;
  constexpr std::size_t llc_follows = 4;
  if (packet.size() < layout.size) return packet.size();
  std::size_t type = load_be16(&packet[layout.protocol]);
  // Without IP the addresses choose the sensor, so there they stay as they are.
  if (type == ethertype::ipv4 || type == ethertype::ipv6) header = made_up_header(type);
  if (packet[layout.direction] == to_broadcast) std::fill_n(header.begin(), 6, 0xff);
  const Bytes source = packet.subspan(layout.address, 6);
  if (packet[layout.address_length] == 6 && std::ranges::count(source, 0) != 6)
    std::ranges::copy(source, &header[6]);
  if (type == llc_follows) {
    type = std::min<std::size_t>(packet.size() - layout.size, ethertype::longest_length);
  }
  store_be16(&header[ethertype_offset], type);
  return layout.size;
}

}  // namespace

std::string link_type_name(std::uint32_t link_type) {
  const int dlt = link_type == raw ? DLT_RAW : static_cast<int>(link_type);
  const char* const name = pcap_datalink_val_to_name(dlt);
  if (name == nullptr) return fmt::format("number {}", link_type);
  return fmt::format("{} ({})", name, pcap_datalink_val_to_description(dlt));
}

void check_link_type(std::uint32_t link_type) {
  for (const std::uint32_t known : {ethernet_link, cooked, cooked2, raw, old_raw, openbsd_raw,
                                    raw_ipv4, raw_ipv6, bsd_loopback, openbsd_loopback}) {
    if (link_type == known) return;
  }
  throw std::runtime_error(
      fmt::format("link type {} is not supported; ringpipe reads Ethernet, Linux cooked, raw IP "
                  "and BSD loopback",
                  link_type_name(link_type)));
}

std::size_t reframe(std::uint32_t link_type, Bytes packet, EthernetHeader& header) {
  header = {};
  if (link_type == cooked) return reframe_cooked({16, 14, 1, 5, 6}, packet, header);
  if (link_type == cooked2) return reframe_cooked({20, 0, 10, 11, 12}, packet, header);
  // A loopback header's address family differs by system and byte order; IP's version does not.
  const bool loopback = link_type == bsd_loopback || link_type == openbsd_loopback;
  const std::size_t replaced = loopback ? std::min<std::size_t>(4, packet.size()) : 0;
  const unsigned version = packet.size() > replaced ? packet[replaced] >> 4 : 0;
  if (version == 4) header = made_up_header(ethertype::ipv4);
  if (version == 6) header = made_up_header(ethertype::ipv6);
  return replaced;
}

}  // namespace ringpipe::pcap
