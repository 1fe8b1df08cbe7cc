#include "stages/pcap/link_types.hpp"

#include <algorithm>
#include <stdexcept>

#include <fmt/core.h>
#include <pcap/pcap.h>

#include "stages/packet/link_headers.hpp"

namespace ringpipe::pcap {
namespace {

constexpr std::uint32_t raw_link = 101;
constexpr std::size_t fcs_size = 4;

template <typename Header>
std::optional<Reframed> cooked(const RawPacket& packet) {
  constexpr unsigned to_broadcast = 1, llc_follows = 4;
  const auto* const header = wire::view<Header>(packet.bytes, 0);
  if (header == nullptr) return Reframed{{}, packet.bytes.size()};
  Reframed made{{}, sizeof *header};
  std::size_t type = header->protocol;
  // Without IP the addresses choose the sensor, so there they stay as they are.
  if (type == ethertype::ipv4 || type == ethertype::ipv6) made.header = made_up_header(type);
  if (type == llc_follows)
    type = std::min<std::size_t>(packet.bytes.size() - made.begin, ethertype::longest_length);
  auto& ethernet = wire::at<wire::Ethernet>(made.header, 0);
  const auto source = load<wire::Mac>(&header->address);
  if (header->direction == to_broadcast) ethernet.dst.fill(0xff);
  if (header->address_size == source.size() && source != wire::Mac{}) ethernet.src = source;
  ethernet.type = type;
  return made;
}

// A loopback header's address family differs by system and byte order; IP's version does not.
template <std::size_t HeaderSize>
std::optional<Reframed> bare_ip(const RawPacket& packet) {
  const unsigned version = packet.bytes.size() > HeaderSize ? packet.bytes[HeaderSize] >> 4 : 0;
  if (version != 4 && version != 6) return Reframed{{}, std::min(HeaderSize, packet.bytes.size())};
  return Reframed{made_up_header(version == 4 ? ethertype::ipv4 : ethertype::ipv6), HeaderSize};
}

// Cisco's framing: an address, a control byte and an ethertype. Its own protocols have none.
std::optional<Reframed> cisco_hdlc(const RawPacket& packet) {
  constexpr unsigned keep_alive = 0x8035, discovery = 0x2000, osi = 0xfefe, bridged = 0x6558;
  const auto* const type = wire::view<wire::U16>(packet.bytes, 2);
  if (type == nullptr || *type <= ethertype::longest_length || *type == keep_alive ||
      *type == discovery || *type == osi)
    return std::nullopt;
  if (*type != bridged) return Reframed{made_up_header(*type), 4};
  const auto* const frame = wire::view<EthernetHeader>(packet.bytes, 4);
  return frame != nullptr ? std::optional{Reframed{*frame, 4 + sizeof *frame}} : std::nullopt;
}

// `Skipped` is a direction byte, or a PPPoE header.
template <std::size_t Skipped>
std::optional<Reframed> ppp(const RawPacket& packet) {
  constexpr unsigned cisco_address = 0x0f00, multicast = 0x8000;
  const auto* const first = wire::view<wire::U16>(packet.bytes, Skipped);
  if (first == nullptr) return std::nullopt;
  if (Skipped == 0 && (*first & ~multicast) == cisco_address) return cisco_hdlc(packet);
  const PppHeader header = read_ppp(packet.bytes.subspan(Skipped));
  if (header.type == 0) return std::nullopt;
  return Reframed{made_up_header(header.type), Skipped + header.size};
}

// A family, a version and a group, and then attributes in the byte order of the file.
std::optional<Reframed> nflog(const RawPacket& packet) {
  constexpr unsigned payload_attribute = 9, ipv4_family = 2, arp_family = 3, ipv6_family = 10;
  const auto number = [&](std::size_t at) -> std::size_t {
    return packet.swapped ? load_be16(&packet.bytes[at]) : load<std::uint16_t>(&packet.bytes[at]);
  };
  for (std::size_t at = 4; at + 4 < packet.bytes.size() && number(at) >= 4;
       at += (number(at) + 3) / 4 * 4) {
    if (number(at + 2) != payload_attribute) continue;
    const unsigned family = packet.bytes[0], version = packet.bytes[at + 4] >> 4;
    if (family != arp_family && family != ipv4_family && family != ipv6_family && version != 4 &&
        version != 6)
      break;
    const std::uint16_t type =
        family == arp_family ? ethertype::arp : (version == 6 ? ethertype::ipv6 : ethertype::ipv4);
    return Reframed{made_up_header(type), at + 4,
                    packet.wire_length - std::min(packet.wire_length, at + number(at))};
  }
  return std::nullopt;
}

std::optional<Reframed> wlan_at(const RawPacket& packet, std::size_t start, std::size_t trailer) {
  if (start > packet.bytes.size()) return std::nullopt;
  const Bytes frame = packet.bytes.subspan(start);
  const std::optional<WlanData> data = read_wlan_data(frame);
  if (!data) return std::nullopt;
  Reframed made{made_up_header(data->type), start + data->payload, trailer};
  auto& ethernet = wire::at<wire::Ethernet>(made.header, 0);
  ethernet.dst = load<wire::Mac>(&frame[data->dst_mac]);
  ethernet.src = load<wire::Mac>(&frame[data->src_mac]);
  return made;
}

std::optional<Reframed> wlan(const RawPacket& packet) { return wlan_at(packet, 0, 0); }

// Little-endian: a version, the header's size, and bitmaps of the fields that follow.
std::optional<Reframed> radiotap(const RawPacket& packet) {
  constexpr std::uint32_t has_time = 1, has_flags = 2, has_more_bitmaps = 1U << 31;
  constexpr std::uint8_t ends_with_fcs = 0x10;
  const Bytes bytes = packet.bytes;
  if (bytes.size() < 8) return std::nullopt;
  const std::size_t size = load<std::uint16_t>(&bytes[2]);
  const auto fields = load<std::uint32_t>(&bytes[4]);
  std::size_t at = 8;
  while (at + 4 <= bytes.size() && (load<std::uint32_t>(&bytes[at - 4]) & has_more_bitmaps) != 0)
    at += 4;
  if ((fields & has_time) != 0) at = (at + 7) / 8 * 8 + 8;
  const bool fcs = (fields & has_flags) != 0 && at < std::min(size, bytes.size()) &&
                   (bytes[at] & ends_with_fcs) != 0;
  return wlan_at(packet, size, fcs ? fcs_size : 0);
}

struct LinkType {
  std::uint32_t number;
  Reframer reframe;
};
constexpr auto link_types = std::to_array<LinkType>({
    {cooked_link, cooked<Cooked>},
    {cooked2_link, cooked<Cooked2>},
    {raw_link, bare_ip<0>},
    {12, bare_ip<0>},  // raw IP as older systems number it
    {14, bare_ip<0>},
    {DLT_IPV4, bare_ip<0>},
    {DLT_IPV6, bare_ip<0>},
    {DLT_NULL, bare_ip<4>},
    {108, bare_ip<4>},  // OpenBSD's loopback
    {DLT_PPP, ppp<0>},
    {DLT_PPP_SERIAL, ppp<0>},
    {DLT_PPP_WITH_DIR, ppp<1>},
    {DLT_PPP_ETHER, ppp<sizeof(wire::Pppoe)>},
    {DLT_C_HDLC, cisco_hdlc},
    {DLT_NFLOG, nflog},
    {DLT_IEEE802_11, wlan},
    {DLT_IEEE802_11_RADIO, radiotap},
});

}  // namespace

Reframer reframer_of(std::uint32_t link_type) {
  const auto* const known = std::ranges::find(link_types, link_type, &LinkType::number);
  return known == link_types.end() ? nullptr : known->reframe;
}

std::string link_type_name(std::uint32_t link_type) {
  const int dlt = link_type == raw_link ? DLT_RAW : static_cast<int>(link_type);
  const char* const name = pcap_datalink_val_to_name(dlt);
  if (name == nullptr) return fmt::format("number {}", link_type);
  return fmt::format("{} ({})", name, pcap_datalink_val_to_description(dlt));
}

void refuse_link_type(std::uint32_t link_type) {
  throw std::runtime_error(fmt::format(
      "link type {} is not supported; ringpipe reads Ethernet, Linux cooked, raw IP, BSD "
      "loopback, PPP, Cisco HDLC, NFLOG, 802.11 and radiotap",
      link_type_name(link_type)));
}

}  // namespace ringpipe::pcap
