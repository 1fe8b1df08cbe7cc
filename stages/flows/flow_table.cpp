// A packet's way into the flow table. flow_expiry.cpp has a flow's way out.
#include "stages/flows/flow_table.hpp"

#include <random>

#include "stages/flows/shared_tuple.hpp"
#include "stages/packet/flow_hash.hpp"

namespace ringpipe {
namespace {

using wire::Tcp;

// A flow that ends within a burst keeps its entry to the end of it.
std::size_t entries_for(std::size_t capacity) { return 1 + capacity + Burst::capacity; }

// What follows a flow's addresses: the ports, and then the protocol and its flags.
std::uint64_t last_word(const FlowKey& flow) { return load<std::uint64_t>(&flow.src_port); }

std::uint64_t with_ports_swapped(std::uint64_t word) {
  return word >> 32 << 32 | std::rotl(static_cast<std::uint32_t>(word), 16);
}

// The last byte is the entry's pin, and no part of its key.
bool has_key(const FlowEntry& flow, const config::Address& src, const config::Address& dst,
             std::uint64_t word) {
  const auto difference = [](const config::Address& left, const config::Address& right) {
    return (load<std::uint64_t>(left.data()) ^ load<std::uint64_t>(right.data())) |
           (load<std::uint64_t>(&left[8]) ^ load<std::uint64_t>(&right[8]));
  };
  return (last_word(flow.key) ^ word) << 8 == 0 &&
         (difference(flow.key.src, src) | difference(flow.key.dst, dst)) == 0;
}

}  // namespace

std::size_t FlowTable::bytes_for(std::size_t capacity) {
  return entries_for(capacity) * (sizeof(FlowEntry) + sizeof(Origin)) +
         HashIndex::bytes_for(capacity) + Tallies::bytes_for(capacity) + capacity / 8;
}

FlowTable::FlowTable(Setting setting)
    : setting_(std::move(setting)),
      entries_(entries_for(setting_.capacity)),
      origins_(entries_for(setting_.capacity)),
      ids_(entries_for(setting_.capacity)),
      networks_(entries_for(setting_.capacity)),
      streams_(entries_for(setting_.capacity)),
      index_(setting_.capacity),
      evictable_(entries_for(setting_.capacity)),
      tallies_(setting_.capacity),
      names_(setting_.capacity),
      hellos_(setting_.live),
      sweep_period_(std::min({2 * second, setting_.timeouts.opening, setting_.timeouts.tcp,
                              setting_.timeouts.other, setting_.timeouts.active}) /
                    2) {
  std::random_device entropy;
  for (std::uint64_t& seed : seeds_) seed = std::uint64_t{entropy()} << 32 | entropy();
  ended_.reserve(Burst::capacity + entries_per_step);
  if (!setting_.live) return;
  entries_.touch_all();
  origins_.touch_all();
  index_.touch_all();
  if (setting_.separate.any()) networks_.touch_all();
  if (setting_.follows_streams) streams_.touch_all();
}

// Streams are followed for good once any rule has asked, since a pause would leave them out of
// date.
void FlowTable::follow_rules(RuleTraits traits) {
  traits.follows_streams = traits.follows_streams || rules_.follows_streams;
  rules_ = traits;
  rules_since_ = now_;
}

// Not hash_flow, whose collisions anyone can work out.
inline std::uint32_t FlowTable::hash_of(const FlowKey& flow, NetworkId network) const {
  const auto of_end = [&](const config::Address& address, Be16 port) {
    return multiply_and_fold(
        load<std::uint64_t>(address.data()) ^ seeds_[0],
        (load<std::uint64_t>(&address[8]) ^ seeds_[1]) + load<std::uint16_t>(&port) * seeds_[2]);
  };
  const std::uint64_t ends = of_end(flow.src, flow.src_port) + of_end(flow.dst, flow.dst_port);
  return (ends + flow.proto + network.number() * seeds_[2]) * (seeds_[3] | 1) >> 32;
}

// In three passes, so that the index and then the entries are fetched a burst ahead of their use.
void FlowTable::track(Burst& burst) {
  const std::span lookups{lookups_.data(), burst.size};
  const Headers* headers = burst.headers.data();
  const config::Separation separate = setting_.separate;
  for (Lookup& lookup : lookups) {
    lookup.network = separate.any() ? ringpipe::network_of(*headers, separate) : NetworkId{};
    lookup.key = &headers++->conversation();
    lookup.hash = hash_of(*lookup.key, lookup.network);
    index_.prefetch(lookup.hash);
  }
  for (Lookup& lookup : lookups) {
    lookup.likely = &entries_[index_.find(lookup.hash, [](std::uint32_t /*any*/) { return true; })];
    __builtin_prefetch(&lookup.likely->key, 1);
    __builtin_prefetch(&lookup.likely->packets, 1);
    if (rules_.follows_streams) __builtin_prefetch(&streams_[number_of(*lookup.likely)], 1);
  }
  // In a live run, a capture's packets count as arriving now.
  const std::uint64_t is_off_clock = setting_.live ? is_recorded : 0;
  Time clock = 0;
  headers = burst.headers.data();
  TrackedPacket* tracked = tracked_.data();
  for (Packet* const* packet = burst.packets.data(); const Lookup& lookup : lookups) {
    now_ = time_of(*packet);
    if (((*packet)->ol_flags & is_off_clock) != 0) now_ = clock != 0 ? clock : clock = wall_time();
    track(*packet++, *headers++, lookup, *tracked++);
  }
  for (std::size_t i = burst.size - std::min(burst.size, RecentTimes::size); i < burst.size; ++i)
    recent_times_.add(time_of(burst.packets[i]));
  burst.tracked = tracked_.data();
}

inline Arrival FlowTable::examine(Packet* packet, const Headers& headers) {
  const InnerPacket ip = headers.inner_packet();
  Arrival arrival{.bytes = ip.length, .is_icmp_error = headers.has_affinity};
  if (!ip.starts_transport) [[unlikely]] {
    if (headers.fragment_count == 0) return arrival;
    // The first fragment of a tunnel's packet has counted the whole inner packet.
    const FlowKey& piece = headers.fragments[headers.fragment_count - 1].flow;
    if (piece.src != headers.inner().src || piece.dst != headers.inner().dst) arrival.bytes = 0;
    const Continuation& rest = headers.continuation;
    arrival.is_later_fragment = true;
    arrival.position = rest.position;
    arrival.payload = rest.begin;
    arrival.length = rest.length;
    arrival.end = std::min<std::uint32_t>(rest.begin + rest.length, packet->pkt_len);
    return arrival;
  }
  const std::uint8_t protocol = headers.inner().proto;
  const std::uint32_t wire_end = ip.begin + ip.length;
  const std::uint32_t end = std::min(wire_end, packet->pkt_len);
  if (protocol == ip_protocol::udp) {
    arrival.payload = ip.payload + sizeof(wire::Udp);
  } else if (protocol == ip_protocol::tcp && ip.payload + sizeof(Tcp) <= end) {
    const Bytes bytes = ip.payload + sizeof(Tcp) <= packet->data_len ? first_segment(packet)
                                                                     : linearizer_.view(packet);
    const Tcp& tcp = *reinterpret_cast<const Tcp*>(&bytes[ip.payload]);
    arrival.has_tcp_header = true;
    arrival.flags = tcp.flags;
    arrival.position = tcp.first_payload_byte();
    arrival.acknowledgement = tcp.acknowledgement;
    arrival.payload = ip.payload + tcp.size();
  } else {
    return arrival;
  }
  arrival.end = end;
  arrival.length = wire_end - std::min(wire_end, arrival.payload);
  return arrival;
}

// It fills `tracked` in place: copying a struct whose fields were just stored stalls the processor.
[[gnu::always_inline]] inline void FlowTable::track(Packet* packet, const Headers& headers,
                                                    const Lookup& lookup, TrackedPacket& tracked) {
  tracked = {};
  const FlowKey& key = *lookup.key;
  if (key.family == Family::none) return;
  const Arrival arrival = examine(packet, headers);
  bool from_dst = false;
  const auto is_its_flow = [&](const FlowEntry& known) {
    from_dst = !has_key(known, key.src, key.dst, last_word(key));
    return (!from_dst || has_key(known, key.dst, key.src, with_ports_swapped(last_word(key)))) &&
           network_of(known) == lookup.network;
  };
  FlowEntry* flow = lookup.likely;
  if (!flow->is_live || !is_its_flow(*flow)) [[unlikely]] {
    flow = &entries_[index_.find(
        lookup.hash, [&](std::uint32_t number) { return is_its_flow(entries_[number]); })];
  }
  from_dst = from_dst != arrival.is_icmp_error;  // which goes back to the quoted packet's sender

  Belonging belonging = Belonging::this_flow;
  if (!flow->is_live || has_expired(*flow)) [[unlikely]] {
    belonging = Belonging::new_flow;
  } else if (arrival.has(Tcp::syn) || flow->has_rival) [[unlikely]] {
    belonging = classify_segment(*flow, arrival, from_dst);
  } else if (key.proto == ip_protocol::udp &&
             quic::may_be_initial(arrival.payload_in(first_segment(packet)))) [[unlikely]] {
    belonging = classify_initial(*flow, packet, arrival, from_dst);
  }
  if (belonging != Belonging::this_flow) [[unlikely]] {
    if (belonging == Belonging::rival_syn) {
      tracked = {.flow = flow,
                 .bytes = arrival.bytes,
                 .opens_or_closes = true,
                 .from_dst = from_dst,
                 .is_rival_syn = true};
      return;
    }
    const RivalSyn rival =
        belonging == Belonging::confirms_rival ? take_rival(rival_of(*flow)) : RivalSyn{};
    // A SYN-ACK comes from the server, even if its SYN was lost or is late.
    from_dst = rival.flow != nullptr ? from_dst != rival.from_dst
                                     : arrival.has(Tcp::syn) && arrival.has(Tcp::ack);
    // What still ran on this five-tuple may not be over, so its sensor gets the new flow too.
    const FlowEntry* const predecessor =
        flow->is_live && !flow->is_closed() && !has_expired(*flow) ? flow : nullptr;
    if (flow->is_live) end(*flow, FlowEnd::closed);
    flow = create(packet, headers, arrival, lookup, from_dst);
    if (flow == nullptr) return;
    if (predecessor != nullptr) inherit_pins(*flow, *predecessor);
    if (rival.flow != nullptr) begin_with(*flow, rival);
  }
  flow->first = std::min(flow->first, now_);
  flow->last = std::max(flow->last, now_);
  if (flow->packets[from_dst ? 1 : 0]++ == 0) note_origin(*flow, packet, arrival, from_dst);
  flow->bytes[from_dst ? 1 : 0] += arrival.bytes;
  flow->tcp_flags |= arrival.flags;
  const bool opens_or_closes = arrival.has(Tcp::syn | Tcp::fin | Tcp::reset);
  if (opens_or_closes || flow->is_evictable) follow_state(*flow, arrival, from_dst);
  if (flow->hello_looks != 0 && arrival.has_payload())
    look_for_name(*flow, packet, headers, arrival, from_dst);
  const auto ordinal = std::min<std::uint64_t>(flow->packets[0] + flow->packets[1], 0xffff);
  tracked.flow = flow;
  tracked.name = flow->has_name ? &names_[flow->name] : nullptr;
  tracked.bytes = arrival.bytes;
  tracked.ordinal = static_cast<std::uint16_t>(ordinal);
  tracked.opens_or_closes = opens_or_closes;
  tracked.from_dst = from_dst;
  tracked.is_icmp_error = arrival.is_icmp_error;
  if (rules_.follows_streams && !arrival.is_icmp_error) follow_stream(packet, arrival, tracked);
}

// The flow's `src` is the packet's sender, or its receiver if the packet is to be `from_dst`.
FlowEntry* FlowTable::create(const Packet* packet, const Headers& headers, const Arrival& arrival,
                             const Lookup& lookup, bool from_dst) {
  if (active_ == setting_.capacity && !make_room()) {
    refused_flows_.add(1);
    return nullptr;
  }
  const std::uint32_t number =
      free_ != 0 ? std::exchange(free_, entries_[free_].next_free) : ++used_;
  FlowEntry& flow = entries_[number] = {};
  flow.key = from_dst != arrival.is_icmp_error ? lookup.key->reversed() : *lookup.key;
  flow.first = flow.last = now_;
  flow.is_live = flow.is_evictable = true;
  flow.is_shared = has_shared_tuple(headers, first_segment(packet));
  if (headers.has_icmp && !arrival.is_icmp_error) {
    flow.has_icmp = true;
    flow.icmp = {headers.icmp_type, headers.icmp_code};
  } else {
    flow.hello = {0, static_cast<std::uint16_t>(arrival.position)};
    flow.hello_looks = HelloCollector::looks_per_flow;
  }
  origins_[number] = {};
  if (setting_.separate.any()) networks_[number] = lookup.network;
  index_.insert(lookup.hash, number);
  evictable_.insert(number);
  ++active_;
  created_.add(1);
  return &flow;
}

// The victims are taken in turn, so each has about as long to become established.
bool FlowTable::make_room() {
  constexpr int most_probes = 8;
  for (int probe = 0; probe < (evictable_.empty() ? most_probes : 1); ++probe) {
    last_probed_ = last_probed_ % used_ + 1;
    FlowEntry& flow = entries_[last_probed_];
    if (!flow.is_live || !has_expired(flow)) continue;
    end(flow, FlowEnd::idle);
    return true;
  }
  if (evictable_.empty()) return false;
  last_evicted_ = evictable_.after(last_evicted_);
  end(entries_[last_evicted_], FlowEnd::evicted);
  return true;
}

void FlowTable::follow_state(FlowEntry& flow, const Arrival& arrival, bool from_dst) {
  if ((arrival.flags & Tcp::fin) != 0) flow.ended |= from_dst ? 2 : 1;
  if ((arrival.flags & Tcp::reset) != 0) flow.ended = 3;
  if ((arrival.flags & (Tcp::syn | Tcp::reset)) == 0 && !arrival.is_icmp_error)
    flow.is_established = true;
  const bool is_evictable =
      !flow.is_established || flow.is_closed() || flow.packets[0] + flow.packets[1] == 1;
  if (is_evictable == flow.is_evictable) return;
  flow.is_evictable = is_evictable;
  is_evictable ? evictable_.insert(number_of(flow)) : evictable_.erase(number_of(flow));
}

inline void FlowTable::follow_stream(Packet* packet, const Arrival& arrival,
                                     TrackedPacket& tracked) {
  FlowEntry& flow = *tracked.flow;
  FlowStream& stream = streams_[number_of(flow)];
  if (!flow.has_stream) stream = {};
  flow.has_stream = true;
  Encryption& encryption = stream.encryption;
  const std::size_t side = tracked.from_dst ? 1 : 0;
  if (flow.key.proto != ip_protocol::tcp) {
    tracked.is_ciphertext =
        encryption.add_datagram(side, flow.key, arrival, arrival.payload_in(first_segment(packet)));
    return;
  }
  tracked.next_sequence = stream.next_sequence;
  tracked.is_last_ack = flow.is_closed() && arrival.has_tcp_header && arrival.length == 0;
  if (arrival.has_tcp_header) {
    stream.advance(side, arrival.position + arrival.length + (arrival.has(Tcp::fin) ? 1 : 0));
    if (arrival.has(Tcp::ack)) stream.advance(1 - side, arrival.acknowledgement);
  } else if (arrival.length != 0) {
    stream.advance(side, arrival.position + arrival.length);
  }
  const Bytes start = encryption.is_decided() ? first_segment(packet) : linearizer_.view(packet);
  tracked.is_ciphertext = encryption.add_segment(side, arrival, arrival.payload_in(start),
                                                 stream.next_sequence[1 - side]);
}

void FlowTable::look_for_name(FlowEntry& flow, Packet* packet, const Headers& headers,
                              const Arrival& arrival, bool from_dst) {
  const Bytes payload = arrival.payload_in(linearizer_.view(packet));
  if (flow.key.proto == ip_protocol::tcp) {
    set_name(flow, hellos_.add_tcp(flow, from_dst, arrival, payload));
  } else if (headers.fragment_count == 0) {
    set_name(flow, hellos_.add_udp(flow, payload, now_));
  } else {
    const std::uint32_t id = headers.fragments[headers.fragment_count - 1].id;
    set_name(flow, hellos_.add_udp_fragment(flow, id, arrival.position, payload, now_));
  }
}

void FlowTable::set_name(FlowEntry& flow, std::string_view name) {
  if (name.empty() || name.size() > NameText::longest) return;
  flow.name = names_.acquire(name);
  flow.has_name = flow.name != HashIndex::none;
  if (!flow.has_name) refused_names_.add(1);
}

// The starts of the Community IDs that sensors log for the flow, or 0. They differ only for ESP,
// where Suricata hashes two zero ports and Zeek none.
std::array<std::uint64_t, 2> FlowTable::ids_of(FlowEntry& flow) {
  const std::uint32_t number = number_of(flow);
  const bool is_esp = flow.key.proto == ip_protocol::esp;
  if (!flow.has_id) {
    const auto start_of_id = [&](const FlowKey& key) {
      return load<std::uint64_t>(
          community_id(key, flow.icmp_kind()).value_or(CommunityId{}).data());
    };
    FlowKey with_ports = flow.key;
    with_ports.has_ports = true;
    ids_[number] = start_of_id(flow.key);
    if (is_esp) store(&origins_[number], start_of_id(with_ports));
    flow.has_id = true;
  }
  return {ids_[number], is_esp ? load<std::uint64_t>(&origins_[number]) : 0};
}

bool FlowTable::is_among_shunts(FlowEntry& flow) {
  return std::ranges::any_of(ids_of(flow), [this](std::uint64_t id) {
    return id != 0 && std::ranges::binary_search(*shunts_, id);
  });
}

// What is closed or has expired ends as that, whatever else was the occasion.
void FlowTable::end(FlowEntry& flow, FlowEnd otherwise) {
  const FlowEnd reason =
      flow.is_closed() ? FlowEnd::closed : (has_expired(flow) ? FlowEnd::idle : otherwise);
  const std::uint32_t number = number_of(flow);
  if (flow.has_rival) dismiss_rival(rival_of(flow));
  if (flow.hello_looks != 0) set_name(flow, hellos_.finish(flow));
  index_.erase(hash_of(flow.key, network_of(flow)), number);
  if (flow.is_evictable) evictable_.erase(number);
  flow.is_live = false;
  --active_;
  ends_[static_cast<std::size_t>(reason)].add(1);
  ended_.push_back({number, reason});
}

}  // namespace ringpipe
