// What is remembered of one flow, in two cache lines.
#pragma once

#include "stages/base/clock.hpp"
#include "stages/flows/tallies.hpp"
#include "stages/packet/community_id.hpp"
#include "stages/packet/wire.hpp"

namespace ringpipe {

struct ServerName;

struct alignas(64) FlowEntry {  // NOLINT(*-member-init): it starts as zeros
  // While its ClientHello is looked for.
  struct HelloSearch {
    std::uint16_t buffer;         // from 1
    std::uint16_t next_sequence;  // the low bits of the TCP sequence number due from `src`
  };

  FlowKey key;  // `src` sent the first packet. Its spare byte is `pin`
  Time first, last;
  union {
    HelloSearch hello;
    std::uint32_t name;  // if has_name
    IcmpKind icmp;       // if has_icmp
    std::uint32_t next_free;
  };
  std::uint8_t tcp_flags;        // all that were seen
  std::uint8_t hello_looks : 5;  // how many more payloads may start a ClientHello
  bool is_shed : 1;              // at some output; its tallies say which
  bool is_shared : 1;            // many hosts use this five-tuple, as all DHCP clients do
  bool has_rival : 1;            // a SYN on its five-tuple may have begun another connection
  std::uint8_t reports : 6;      // the active timeouts that have passed, modulo 64
  bool has_stream : 1;           // its FlowStream is in use
  bool meets_cutoff : 1;         // some `cutoff` has seen one of its packets
  bool is_live : 1;
  bool is_established : 1;
  bool is_evictable : 1;
  bool has_name : 1;
  bool has_icmp : 1;
  bool has_id : 1;         // the table has noted its Community ID
  std::uint8_t ended : 2;  // a bit for each side that has sent FIN; both after RST

  std::array<std::uint64_t, 2> packets, bytes;  // from `src`, and from `dst`
  config::PortSet outputs;
  Tallies::Own tallies;

  // 1 more than the port that `balance` keeps it with, or 0.
  std::uint8_t& pin() { return key.spare; }
  [[nodiscard]] bool is_closed() const { return ended == 3; }
  [[nodiscard]] std::optional<IcmpKind> icmp_kind() const {
    return has_icmp ? std::optional{icmp} : std::nullopt;
  }
};
static_assert(sizeof(FlowEntry) == 128);

// What the flow table adds to a packet of a burst.
struct TrackedPacket {
  FlowEntry* flow = nullptr;         // null if it has none, or the table had no room
  ServerName* name = nullptr;        // as it was known when this packet came
  std::uint32_t bytes = 0;           // of the innermost IP packet
  std::uint16_t ordinal = 0;         // the packet's number in its flow, from 1; it saturates
  bool opens_or_closes : 1 = false;  // TCP SYN, FIN or RST
  bool from_dst : 1 = false;
  bool is_icmp_error : 1 = false;
  bool is_rival_syn : 1 = false;  // it may be the start of a new connection, and not of this flow
  // The rest is set only while the table follows streams.
  bool is_ciphertext : 1 = false;
  bool is_last_ack : 1 = false;                  // no payload, after both FINs or a RST
  std::array<std::uint32_t, 2> next_sequence{};  // as in a FlowStream, before this packet
};

}  // namespace ringpipe
