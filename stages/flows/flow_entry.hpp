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

  // `src` sent the first packet. Its spare byte is `pin`. ICMP has its kind in place of ports, as
  // in a Community ID.
  FlowKey key;
  Time first, last;  // by the table's clock
  union {
    HelloSearch hello;
    std::uint32_t name;  // if has_name
    IcmpKind icmp;       // of `src`, if it has an icmp_kind
    std::uint32_t next_free;
  };
  std::array<std::uint8_t, 2> tcp_flags;  // all that `src` has sent, and `dst`
  std::uint8_t hello_looks : 5;           // how many more payloads may start a ClientHello
  bool is_shed : 1;                       // at some output; its tallies say which
  bool is_shared : 1;                     // many hosts use this five-tuple, as all DHCP clients do
  bool has_rival : 1;     // a SYN on its five-tuple may have begun another connection
  bool meets_cutoff : 1;  // some `cutoff` has seen one of its packets
  bool is_live : 1;
  bool is_established : 1;
  bool is_evictable : 1;
  bool has_name : 1;
  std::uint8_t ended : 2;  // a bit for each side that has sent FIN; both after RST

  std::array<std::uint64_t, 2> packets, bytes;  // from `src`, and from `dst`
  Tallies::Own tallies;

  // 1 more than the port that `balance` keeps it with, or 0.
  std::uint8_t& pin() { return key.spare; }
  [[nodiscard]] bool is_closed() const { return ended == 3; }
  [[nodiscard]] bool has_seen_syn() const {
    return ((tcp_flags[0] | tcp_flags[1]) & wire::Tcp::syn) != 0;
  }
  [[nodiscard]] std::optional<IcmpKind> icmp_kind() const {
    return is_icmp(key.proto) && key.has_ports ? std::optional{icmp} : std::nullopt;
  }
};
static_assert(sizeof(FlowEntry) == 128);

// What is remembered of a flow that its ordinary packets do not touch.
struct FlowDetail {
  // A TCP flow's first sequence number from each side, by which a repeated SYN is told from a new
  // one. A QUIC flow's is a hash of the id that the client first chose, and of the one before that.
  // ESP has no use for it, and keeps Suricata's Community ID there.
  using Origin = std::array<std::uint32_t, 2>;
  // An ended flow's place in the queue of those whose last packets may still be on their way out.
  struct Waiting {
    std::uint32_t next;
    std::uint32_t since;  // the low bits of a Deliveries::Moment
  };

  union {
    Origin origin;
    Waiting waiting;
  };
  // These four are of its first packet.
  std::uint64_t vni : 24;
  std::uint64_t has_vni : 1;
  std::uint64_t vlan : 12;
  std::uint64_t input : 7;    // 1 more than the port, or 0 once another port has that id
  std::uint64_t reports : 6;  // the active timeouts that have passed, modulo 64
  std::uint64_t end : 3;      // a FlowEnd, if is_waiting
  std::uint64_t is_waiting : 1;
  std::uint64_t has_id : 1;  // the table has noted its Community ID
  std::uint64_t is_incomplete : 1;
  std::uint64_t is_recorded : 1;    // its packets' times are not the table's clock
  std::uint64_t has_interface : 1;  // the table has noted that of its first packet
  std::uint64_t dst_is_client : 1;  // as a later packet has shown
};
static_assert(sizeof(FlowDetail) == 16);

// What the flow table adds to a packet of a burst.
struct TrackedPacket {
  FlowEntry* flow = nullptr;         // null if it has none, or the table had no room
  ServerName* name = nullptr;        // as it was known when this packet came
  std::uint32_t bytes = 0;           // of the innermost IP packet
  std::uint16_t ordinal = 0;         // the packet's number in its flow, from 1; it saturates
  bool opens_or_closes : 1 = false;  // TCP SYN, FIN or RST
  bool from_dst : 1 = false;
  bool is_icmp_error : 1 = false;
  // An ICMP error about a flow that is not known. Its `flow` is that of such errors themselves.
  bool is_stray_error : 1 = false;
  mutable bool is_duplicate : 1 = false;  // some rule's `dedup` has dropped it
  bool is_rival_syn : 1 = false;  // it may be the start of a new connection, and not of this flow
  // The rest is set only while the table follows streams.
  bool is_ciphertext : 1 = false;
  bool is_last_ack : 1 = false;  // no payload, after both FINs or a RST
  std::uint8_t segments = 1;     // always set: how many packets it stands for, as a super-frame
  std::array<std::uint32_t, 2> next_sequence{};  // as in a FlowStream, before this packet
};

}  // namespace ringpipe
