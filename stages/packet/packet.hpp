// A packet is an rte_mbuf, or a chain of them, with Meta in its private area.
#pragma once

#include <array>
#include <atomic>
#include <span>
#include <vector>

#include <rte_mbuf.h>

#include "stages/base/clock.hpp"
#include "stages/base/interface_names.hpp"
#include "stages/packet/parser.hpp"

namespace ringpipe {

using Packet = rte_mbuf;
using Packets = std::span<Packet*>;

inline constexpr std::size_t burst_size = 64;
inline constexpr std::size_t segment_size = RTE_MBUF_DEFAULT_DATAROOM;
// A source ends its burst once the chains in it have this many segments.
inline constexpr std::size_t segments_per_burst = 512;

// Work that the sending kernel left for a NIC: a pending checksum, and segmentation (GSO, TSO).
struct Offload {
  // How many final bytes the checksum covers, or 0. Edits at the front keep it true.
  std::uint32_t checksum_tail = 0;
  std::uint16_t checksum_offset = 0;
  std::uint16_t gso_size = 0;  // the payload of each segment, or 0
  std::uint8_t gso_type = 0;   // as in the virtio header
  // Intake sets these two for a super-frame that it leaves whole.
  std::uint8_t header_size = 0;  // of each segment's IP and TCP headers
  std::uint8_t segments = 1;
};

// The Linux cooked header, of either version, that an Ethernet header has taken the place of.
struct CookedHeader {
  std::uint8_t size = 0;
  std::array<std::uint8_t, 20> bytes{};
};

// What a pcapng file says of a packet. The run's pcap::Annotations know what the numbers mean.
struct Annotation {
  InterfaceNames::Number interface = 0;
  std::uint32_t flags = 0;     // as in the file: direction and more
  std::uint32_t comments = 0;  // 0 if it has none

  bool operator==(const Annotation&) const = default;
};

// What few packets need. A bit of ol_flags says which parts hold, so most never touch this line.
struct Meta {
  std::uint32_t cut = 0;  // bytes on the wire that are not here
  Offload offload{};
  std::uint64_t received_at = 0;  // in CPU cycles
  Annotation annotation;
  CookedHeader cooked;
  std::uint8_t flow_entropy = 0;  // some bits of its flow's hash, if the rules have a `remote`
};
inline constexpr std::uint64_t is_truncated = RTE_MBUF_F_LAST_FREE;
inline constexpr std::uint64_t has_offload = RTE_MBUF_F_LAST_FREE >> 1;
inline constexpr std::uint64_t is_timed = RTE_MBUF_F_LAST_FREE >> 2;

inline constexpr std::uint64_t is_cooked = RTE_MBUF_F_LAST_FREE >> 3;
inline constexpr std::uint64_t is_annotated = RTE_MBUF_F_LAST_FREE >> 4;
inline constexpr std::uint64_t is_invented = RTE_MBUF_F_LAST_FREE >> 5;  // it never arrived
// It must cross its inline link, but not be mirrored again. See OwnMirrors.
inline constexpr std::uint64_t is_own_mirror = RTE_MBUF_F_LAST_FREE >> 6;
// It comes from a capture, so its time is not the clock's, and its host may have merged segments.
inline constexpr std::uint64_t is_recorded = RTE_MBUF_F_LAST_FREE >> 7;
inline constexpr std::uint64_t has_ticket = RTE_MBUF_F_LAST_FREE >> 8;  // see ticket.hpp
inline constexpr std::uint64_t own_flags = has_ticket | is_recorded | is_truncated | has_offload |
                                           is_timed | is_cooked | is_annotated | is_invented |
                                           is_own_mirror;

inline Meta& meta(Packet* packet) { return *static_cast<Meta*>(rte_mbuf_to_priv(packet)); }

// How many packets it is to its flow, whose counts are of what a wire would carry.
inline std::uint8_t segments_of(const Packet* packet) {
  return (packet->ol_flags & has_offload) != 0
             ? reinterpret_cast<const Meta*>(packet + 1)->offload.segments
             : 1;
}

inline InterfaceNames::Number interface_of(const Packet* packet) {
  return (packet->ol_flags & is_annotated) != 0
             ? reinterpret_cast<const Meta*>(packet + 1)->annotation.interface
             : 0;
}

// Where a packet's Headers travel with it, between lcores and while it waits to be reassembled.
// Only a pool that `carries_headers` has room for them, behind the Meta.
inline constexpr std::size_t meta_size = RTE_CACHE_LINE_SIZE;
static_assert(sizeof(Meta) <= meta_size);
inline Headers& carried_headers(Packet* packet) {
  return *reinterpret_cast<Headers*>(static_cast<char*>(rte_mbuf_to_priv(packet)) + meta_size);
}

inline std::uint8_t* data(const Packet* packet) { return rte_pktmbuf_mtod(packet, std::uint8_t*); }
inline Bytes first_segment(const Packet* packet) { return {data(packet), packet->data_len}; }

inline std::size_t wire_length(Packet* packet) {
  return std::size_t{packet->pkt_len} +
         ((packet->ol_flags & is_truncated) != 0 ? meta(packet).cut : 0);
}
inline void set_wire_length(Packet* packet, std::size_t length) {
  packet->ol_flags &= ~is_truncated;
  if (length == packet->pkt_len) return;
  packet->ol_flags |= is_truncated;
  meta(packet).cut = static_cast<std::uint32_t>(length - packet->pkt_len);
}

// The time takes the place of the NIC's hash, which nothing reads, in the mbuf's first cache line.
static_assert(sizeof(Packet::hash) == sizeof(Time));
inline Time time_of(const Packet* packet) { return load<Time>(&packet->hash); }
inline void stamp(Packet* packet, config::PortId port, Time time) {
  packet->port = port;
  store(&packet->hash, time);
}

inline std::uint64_t total_bytes(Packets packets) {
  std::uint64_t bytes = 0;
#pragma GCC unroll 4
  for (const Packet* packet : packets) bytes += packet->pkt_len;
  return bytes;
}

// Claims the cache lines of packets that another core has written and this one will free, all at
// once. One miss after another would cost more than all the work on them.
void take_over(Packets packets, bool with_payloads);

void free_packets(Packets packets);
void free_packet(Packet* packet);

// Nobody else has its first buffer. Acquire: pairs with the decrement in free_packet, so the other
// owners have finished reading. DPDK's own test is relaxed.
inline bool is_unshared(Packet* packet) {
  return std::atomic_ref{packet->refcnt}.load(std::memory_order_acquire) == 1;
}
inline bool is_editable(Packet* packet) { return is_unshared(packet) && RTE_MBUF_DIRECT(packet); }

// Gives each segment one more owner, so that the packet can be freed once more.
inline void share(Packet* packet) { rte_pktmbuf_refcnt_update(packet, 1); }

// Adds bytes at the end, in further segments as needed. False if the pool runs out.
bool append(Packet* packet, Bytes bytes);

// `front` and then `rest`, or null if the pool runs out.
Packet* make_packet(rte_mempool* pool, Bytes front, Bytes rest = {});

// Copies out the first `length` bytes.
void copy_bytes(const Packet* packet, std::size_t length, std::uint8_t* destination);

// Gives `made` the time, port, ticket and other particulars of `original`.
void inherit(Packet* made, Packet* original);

// `front` and then the packet's bytes [from, to), in as few new buffers as hold them. Null if the
// pool runs out.
Packet* rewritten_copy(Packet* packet, Bytes front, std::size_t from, std::size_t to);

// Every edit: makes `packet` into `front` followed by its own bytes [from, to). It works in place
// unless the packet is shared, so no other copy sees the change. If the pool runs out it returns
// false and changes nothing.
bool rewrite(Packet*& packet, Bytes front, std::size_t from, std::size_t to);

// Shows a chain as one run of bytes. A view lasts until the next.
class Linearizer {
 public:
  Bytes view(const Packet* packet) {
    return packet->nb_segs == 1 ? first_segment(packet) : Bytes{copy(packet)};
  }
  MutableBytes copy(const Packet* packet);
  // Of a packet that is_cooked: with that header instead of Ethernet's.
  Bytes view_as_cooked(Packet* packet);

  [[gnu::always_inline]] void parse(Packet* packet, Headers& headers) {
    if (!parse_plain(first_segment(packet), headers)) parse_rest(packet, headers);
  }

  // Runs the full parser, on a packet that `parse_plain` has refused.
  void parse_rest(Packet* packet, Headers& headers) {
    if (!parse_common(first_segment(packet), wire_length(packet), headers)) walk(packet, headers);
  }

 private:
  void walk(Packet* packet, Headers& headers);

  std::vector<std::uint8_t> buffer_ =
      std::vector<std::uint8_t>(max_frame_size + sizeof(CookedHeader));
};

struct TrackedPacket;

// Packets on their way through a parse stage, with their headers.
struct Burst {
  // Fragments that have waited rejoin a burst, so it has room for more than arrive.
  static constexpr std::size_t capacity = 5 * burst_size;

  std::size_t size = 0;
  const TrackedPacket* tracked = nullptr;  // for each packet, if the run has a flow table
  std::array<Packet*, capacity> packets{};
  std::array<Headers, capacity> headers{};
};

}  // namespace ringpipe
