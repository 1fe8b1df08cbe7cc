// Headers as they lie on the wire, with named fields. `view` checks that one is all there.
#pragma once

#include <array>

#include "stages/packet/bytes.hpp"

namespace ringpipe::wire {

// A big-endian number at any alignment.
template <std::size_t Size>
struct Number {
  std::array<std::uint8_t, Size> bytes;

  operator std::uint32_t() const {
    if constexpr (Size == 2) return load_be16(&bytes);
    if constexpr (Size == 3) return load_be16(&bytes) << 8 | bytes[2];
    if constexpr (Size == 4) return load_be32(&bytes);
  }
  Number& operator=(std::size_t value) {
    for (std::size_t i = Size; i-- > 0; value >>= 8) bytes[i] = static_cast<std::uint8_t>(value);
    return *this;
  }
};
using U16 = Number<2>;
using U24 = Number<3>;
using U32 = Number<4>;
using Mac = std::array<std::uint8_t, 6>;

// Null unless all of the header is in `bytes`.
template <typename Header>
const Header* view(Bytes bytes, std::size_t offset) {
  static_assert(alignof(Header) == 1);
  return offset + sizeof(Header) <= bytes.size()
             ? reinterpret_cast<const Header*>(bytes.data() + offset)
             : nullptr;
}

// For a header that the parser has found there, or that is being built. Ends the program otherwise.
template <typename Header>
Header& at(MutableBytes bytes, std::size_t offset) {
  static_assert(alignof(Header) == 1);
  if (offset + sizeof(Header) > bytes.size()) __builtin_trap();
  return *reinterpret_cast<Header*>(bytes.data() + offset);
}

struct [[gnu::may_alias]] Ethernet {
  Mac dst, src;
  U16 type;
};

struct [[gnu::may_alias]] VlanTag {
  U16 control;
  U16 type;

  [[nodiscard]] std::uint16_t id() const { return control & 0xfff; }
};

struct [[gnu::may_alias]] Snap {
  U24 llc;
  U24 organisation;
  U16 type;

  [[nodiscard]] bool holds_ethertype() const {
    constexpr std::uint32_t snap = 0xaaaa03, bridge_tunnel = 0x0000f8;
    return llc == snap && (organisation == 0 || organisation == bridge_tunnel);
  }
};

struct [[gnu::may_alias]] Ipv4 {
  static constexpr std::uint8_t without_options = 0x45;
  static constexpr std::uint16_t dont_fragment = 0x4000, more_fragments = 0x2000;

  std::uint8_t version_and_size, traffic_class;
  U16 length, id, placement;
  std::uint8_t ttl, protocol;
  U16 checksum;
  std::array<std::uint8_t, 4> src, dst;

  [[nodiscard]] unsigned version() const { return version_and_size >> 4; }
  [[nodiscard]] std::size_t size() const { return std::size_t{version_and_size & 15U} * 4; }
  [[nodiscard]] std::uint32_t fragment_offset() const { return (placement & 0x1fff) * 8; }
  [[nodiscard]] bool has_more_fragments() const { return (placement & more_fragments) != 0; }
  [[nodiscard]] bool is_fragment() const { return (placement & 0x3fff) != 0; }
};

struct [[gnu::may_alias]] Ipv6 {
  std::uint8_t version_and_class, class_and_label;
  U16 label, payload_length;
  std::uint8_t next_header, hop_limit;
  std::array<std::uint8_t, 16> src, dst;

  [[nodiscard]] unsigned version() const { return version_and_class >> 4; }
};

// The start of an IPv6 extension header or of AH. The last two fields are a fragment header's.
struct [[gnu::may_alias]] Extension {
  std::uint8_t next_header, units;
  U16 placement;
  U32 id;

  [[nodiscard]] std::uint32_t fragment_offset() const { return placement & 0xfff8; }
  [[nodiscard]] bool has_more_fragments() const { return (placement & 1) != 0; }
};

struct [[gnu::may_alias]] Ports {
  U16 src, dst;
};

struct [[gnu::may_alias]] Tcp {
  static constexpr std::uint8_t fin = 0x01, syn = 0x02, reset = 0x04, push = 0x08, ack = 0x10,
                                window_reduced = 0x80;

  Ports ports;
  U32 sequence, acknowledgement;
  std::uint8_t size_and_reserved, flags;
  U16 window, checksum, urgent;

  [[nodiscard]] std::size_t size() const { return std::size_t{size_and_reserved} / 16 * 4; }
  // A SYN takes up a sequence number in front of its payload.
  [[nodiscard]] std::uint32_t first_payload_byte() const {
    return sequence + ((flags & syn) != 0 ? 1 : 0);
  }
};

struct [[gnu::may_alias]] Udp {
  Ports ports;
  U16 length, checksum;
};

struct [[gnu::may_alias]] Gre {
  static constexpr unsigned checksum = 0x8000, routing = 0x4000, key = 0x2000, sequence = 0x1000;
  static constexpr unsigned acknowledgement = 0x0080;  // version 1 alone

  U16 flags, type;

  [[nodiscard]] bool has(unsigned flag) const { return (flags & flag) != 0; }
  [[nodiscard]] unsigned version() const { return flags & 7; }
  [[nodiscard]] std::size_t size() const {
    const unsigned fields = checksum | key | sequence | (version() == 1 ? acknowledgement : 0);
    return 4 + 4 * static_cast<std::size_t>(std::popcount(flags & fields));
  }
};

struct [[gnu::may_alias]] Vxlan {
  static constexpr std::uint8_t has_vni = 0x08, names_payload = 0x04, has_policy = 0x80;

  std::uint8_t flags;
  U16 policy;
  std::uint8_t next_protocol;  // of VXLAN-GPE
  U24 vni;
  std::uint8_t reserved;
};

struct [[gnu::may_alias]] Geneve {
  std::uint8_t version_and_words, flags;
  U16 type;
  U24 vni;
  std::uint8_t reserved;

  [[nodiscard]] unsigned version() const { return version_and_words >> 6; }
  [[nodiscard]] std::size_t size() const { return 8 + std::size_t{version_and_words & 63U} * 4; }
  [[nodiscard]] bool has_reserved_flags() const { return (flags & 0x3f) != 0; }
};

// Type II has version 1. Type III has version 2, and goes on with an ErspanTail.
struct [[gnu::may_alias]] Erspan {
  U16 version_and_vlan, flags_and_session;
  U32 index_or_time;

  [[nodiscard]] unsigned version() const { return version_and_vlan >> 12; }
  [[nodiscard]] std::uint16_t vlan() const { return version_and_vlan & 0xfff; }
  [[nodiscard]] bool is_truncated() const { return (flags_and_session & 0x0400) != 0; }
};

struct [[gnu::may_alias]] ErspanTail {
  static constexpr unsigned frame = 0, ip = 2;

  U16 group, flags;

  [[nodiscard]] unsigned payload() const { return flags >> 10 & 31; }
  [[nodiscard]] std::size_t subheader_size() const { return (flags & 1) != 0 ? 8 : 0; }
};

struct [[gnu::may_alias]] Gtp {
  std::uint8_t flags, message;
  U16 length;
  U32 endpoint;
};

struct [[gnu::may_alias]] Pppoe {
  std::uint8_t version_and_type, code;
  U16 session, length;
};

// Of the IP header at `offset`, for a pseudo-header.
inline Bytes addresses(MutableBytes bytes, std::size_t offset) {
  if (at<Ipv4>(bytes, offset).version() == 4) return bytes.subspan(offset + offsetof(Ipv4, src), 8);
  return bytes.subspan(offset + offsetof(Ipv6, src), 2 * sizeof at<Ipv6>(bytes, offset).src);
}

// Writes a header without options at `offset`, all but its length. IPv4 takes an address's start.
inline void put_ip_header(MutableBytes bytes, std::size_t offset, bool ipv6,
                          const std::array<std::uint8_t, 16>& src,
                          const std::array<std::uint8_t, 16>& dst, std::uint8_t protocol,
                          std::uint8_t ttl) {
  if (ipv6) {
    at<Ipv6>(bytes, offset) = {6 << 4, 0, {}, {}, protocol, ttl, src, dst};
    return;
  }
  using Address = decltype(Ipv4::src);
  at<Ipv4>(bytes, offset) = {
      Ipv4::without_options, 0, {}, {}, {}, ttl, protocol, {}, load<Address>(&src),
      load<Address>(&dst)};
}

// Of the IP packet at `offset`, header and all. For IPv4 that sets the checksum too.
inline void set_ip_length(MutableBytes bytes, std::size_t offset, std::size_t length) {
  Ipv4& ip = at<Ipv4>(bytes, offset);
  if (ip.version() != 4) {
    at<Ipv6>(bytes, offset).payload_length = length - sizeof(Ipv6);
    return;
  }
  ip.length = length;
  ip.checksum = 0;
  Checksum{}.add(bytes.subspan(offset, ip.size())).store_at(&ip.checksum);
}

}  // namespace ringpipe::wire
