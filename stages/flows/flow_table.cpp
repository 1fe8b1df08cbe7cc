// A packet's way into the flow table. flow_expiry.cpp has a flow's way out.
#include "stages/flows/flow_table.hpp"

#include <random>

#include "stages/flows/shared_tuple.hpp"
#include "stages/packet/flow_hash.hpp"
#include "stages/packet/flow_key.hpp"

namespace ringpipe {
namespace {

using wire::Tcp;

// A flow that has ended keeps its entry until its last packets have left, even in a full table.
constexpr std::size_t entries_for(std::size_t capacity) {
  return 1 + capacity + Burst::capacity + std::clamp<std::size_t>(capacity, 4096, 32768);
}
static_assert(entries_for(config::limits::flows) < 1 << 27, "a Ticket must hold an entry's number");

// True if a flow's first packet shows that it comes from the server, as when the request was lost
// or is late.
bool is_answer(const Packet* packet, const Headers& headers, const Arrival& arrival) {
  constexpr unsigned dns_port = 53, dns_header = 12, is_dns_response = 0x80;
  const FlowKey& flow = headers.inner();
  if (arrival.has(Tcp::syn)) return arrival.has(Tcp::ack);
  if (headers.has_icmp) {
    const unsigned type = headers.icmp_type;
    return flow.proto == ip_protocol::icmp ? type == 0 || type == 14 || type == 16 || type == 18
                                           : type == 129;
  }
  const Bytes payload = arrival.payload_in(first_segment(packet));
  return flow.proto == ip_protocol::udp && flow.src_port.value() == dns_port &&
         !arrival.is_later_fragment && payload.size() >= dns_header &&
         (payload[2] & is_dns_response) != 0;
}

// What follows a flow's addresses: the ports, and then the protocol and its flags.
std::uint64_t last_word(const FlowKey& flow) { return load<std::uint64_t>(&flow.src_port); }

std::uint64_t with_ports_swapped(std::uint64_t word) {
  return word >> 32 << 32 | std::rotl(static_cast<std::uint32_t>(word), 16);
}

// Zero if the flow has this key. The last byte is the entry's pin, and no part of its key.
std::uint64_t key_difference(const FlowEntry& flow, const config::Address& src,
                             const config::Address& dst, std::uint64_t word) {
  const auto difference = [](const config::Address& left, const config::Address& right) {
    return (load<std::uint64_t>(left.data()) ^ load<std::uint64_t>(right.data())) |
           (load<std::uint64_t>(&left[8]) ^ load<std::uint64_t>(&right[8]));
  };
  return (last_word(flow.key) ^ word) << 8 | difference(flow.key.src, src) |
         difference(flow.key.dst, dst);
}

}  // namespace

std::size_t FlowTable::bytes_for(std::size_t capacity) {
  return entries_for(capacity) * (sizeof(FlowEntry) + sizeof(FlowDetail)) +
         Deliveries::Inbox::memory + HashIndex::bytes_for(capacity) +
         Tallies::bytes_for(std::min<std::size_t>(capacity, 1 << 16)) + capacity / 8;
}

FlowTable::FlowTable(Setting setting)
    : setting_(std::move(setting)),
      entry_count_(entries_for(setting_.capacity)),
      entries_(entry_count_),
      details_(entry_count_),
      ids_(entry_count_),
      networks_(entry_count_),
      streams_(entry_count_),
      recorded_times_(entry_count_),
      interfaces_(entry_count_),
      index_(setting_.capacity),
      evictable_(entry_count_),
      tallies_(setting_.capacity),
      names_(setting_.capacity),
      hellos_(setting_.live),
      inbox_(setting_.deliveries != nullptr ? &setting_.deliveries->inbox(setting_.stage)
                                            : nullptr),
      rules_{.follows_streams = setting_.follows_streams},
      sweep_period_(std::min({2 * second, setting_.timeouts.opening, setting_.timeouts.tcp,
                              setting_.timeouts.other, setting_.timeouts.active}) /
                    2) {
  std::random_device entropy;
  for (std::uint64_t& seed : seeds_) seed = std::uint64_t{entropy()} << 32 | entropy();
  ended_.reserve(Burst::capacity + entries_per_step);
  if (!setting_.live) return;
  entries_.touch_all();
  details_.touch_all();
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

// In several passes, so that the index and then the entries are fetched a burst ahead of their use.
void FlowTable::track(Burst& burst) {
  const std::span lookups{lookups_.data(), burst.size};
  const Headers* headers = burst.headers.data();
  const config::Separation separate = setting_.separate;
  for (FlowKey* room = icmp_keys_.data(); Lookup & lookup : lookups) {
    lookup.network = separate.any() ? ringpipe::network_of(*headers, separate) : NetworkId{};
    lookup.key = &flow_key(*headers++, *room++);
    lookup.hash = hash_of(*lookup.key, lookup.network);
  }
  for (const Lookup& lookup : lookups) index_.prefetch(lookup.hash);
  for (Lookup& lookup : lookups) {
    lookup.likely = &entries_[index_.find(lookup.hash, [](std::uint32_t /*any*/) { return true; })];
    __builtin_prefetch(&lookup.likely->key, 1);
    __builtin_prefetch(&lookup.likely->packets, 1);
    if (rules_.follows_streams) __builtin_prefetch(&streams_[number_of(*lookup.likely)], 1);
  }
  // In a live run, a capture's flows expire as if their packets arrived now.
  burst_ = Packets{burst.packets}.first(burst.size);
  const std::uint64_t is_off_clock = setting_.live ? is_recorded : 0;
  Time clock = 0;
  headers = burst.headers.data();
  TrackedPacket* tracked = tracked_.data();
  for (Packet* const* packet = burst.packets.data(); Lookup & lookup : lookups) {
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

// Returns an entry that is not live if there is no such flow.
[[gnu::always_inline]] inline FlowEntry* FlowTable::find(const Lookup& lookup, bool& from_dst) {
  const FlowKey& key = *lookup.key;
  const auto is_its_flow = [&](const FlowEntry& known) {
    // Both directions are compared, since a branch on the packet's would often be mispredicted.
    const std::uint64_t forward = key_difference(known, key.src, key.dst, last_word(key));
    const std::uint64_t reverse =
        key_difference(known, key.dst, key.src, with_ports_swapped(last_word(key)));
    from_dst = forward != 0;
    return std::min(forward, reverse) == 0 &&
           (!setting_.separate.any() || networks_[number_of(known)] == lookup.network);
  };
  if (lookup.likely->is_live && is_its_flow(*lookup.likely)) [[likely]]
    return lookup.likely;
  return &entries_[index_.find(
      lookup.hash, [&](std::uint32_t number) { return is_its_flow(entries_[number]); })];
}

FlowEntry& FlowTable::flow_of_plain(const Headers& headers, bool& from_dst) {
  Lookup lookup{.key = &headers.outer, .likely = &entries_[HashIndex::none]};
  if (setting_.separate.any()) lookup.network = ringpipe::network_of(headers, setting_.separate);
  lookup.hash = hash_of(headers.outer, lookup.network);
  return *find(lookup, from_dst);
}

// It fills `tracked` in place: copying a struct whose fields were just stored stalls the processor.
[[gnu::always_inline]] inline void FlowTable::track(Packet* packet, const Headers& headers,
                                                    Lookup& lookup, TrackedPacket& tracked) {
  tracked = {};
  if (lookup.key->family == Family::none) return;
  Arrival arrival = examine(packet, headers);
  bool from_dst = false;
  FlowEntry* flow = find(lookup, from_dst);
  if (arrival.is_icmp_error) [[unlikely]] {
    from_dst = !from_dst;  // it goes back to the quoted packet's sender
    if (!flow->is_live || has_expired(*flow)) {
      tracked.is_stray_error = true;
      arrival.is_icmp_error = false;
      lookup.key = &own_flow_key(headers, icmp_keys_[&lookup - lookups_.data()]);
      lookup.hash = hash_of(*lookup.key, lookup.network);
      flow = find(lookup, from_dst);
    }
  }
  const bool is_off_clock = (packet->ol_flags & is_recorded) != 0 && setting_.live;

  Belonging belonging = Belonging::this_flow;
  if (!flow->is_live || has_expired(*flow) ||
      (is_off_clock && !arrival.is_icmp_error && has_recorded_pause(*flow, packet))) [[unlikely]] {
    belonging = Belonging::new_flow;
  } else if (arrival.has(Tcp::syn) || flow->has_rival) [[unlikely]] {
    belonging = classify_segment(*flow, arrival, from_dst);
  } else if (lookup.key->proto == ip_protocol::udp &&
             quic::may_be_initial(arrival.payload_in(first_segment(packet)))) [[unlikely]] {
    belonging = classify_initial(*flow, packet, arrival, from_dst);
  }
  if (belonging != Belonging::this_flow && belonging != Belonging::rival_syn) [[unlikely]] {
    flow = begin_flow(*flow, belonging, packet, headers, arrival, lookup, from_dst);
    if (flow == nullptr) return;
  }
  give_ticket(packet, number_of(*flow), ticket_check(lookup.hash), setting_.stage, from_dst);
  if (belonging == Belonging::rival_syn) [[unlikely]] {
    if (is_off_clock && rival_of(*flow).recorded == 0) rival_of(*flow).recorded = time_of(packet);
    tracked = {.flow = flow,
               .bytes = arrival.bytes,
               .opens_or_closes = true,
               .from_dst = from_dst,
               .is_rival_syn = true};
    return;
  }
  const std::size_t side = from_dst ? 1 : 0;
  flow->first = std::min(flow->first, now_);
  flow->last = std::max(flow->last, now_);
  if (is_off_clock) [[unlikely]]
    note_recorded_time(*flow, time_of(packet));
  if (flow->packets[side]++ == 0) note_origin(*flow, packet, arrival, from_dst);
  if ((packet->ol_flags & has_offload) != 0) [[unlikely]] {
    const Offload& offload = meta(packet).offload;
    tracked.segments = offload.segments;
    flow->packets[side] += offload.segments - 1;
    arrival.bytes += (offload.segments - 1) * offload.header_size;
  }
  flow->bytes[side] += arrival.bytes;
  const bool opens_or_closes = arrival.has(Tcp::syn | Tcp::fin | Tcp::reset);
  if (opens_or_closes || flow->is_evictable) follow_state(*flow, arrival, from_dst);
  flow->tcp_flags[side] |= arrival.flags;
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

// Ends `old` if that is live, and sets `from_dst` for the new flow. Null if there is no room.
FlowEntry* FlowTable::begin_flow(FlowEntry& old, Belonging belonging, Packet* packet,
                                 const Headers& headers, const Arrival& arrival,
                                 const Lookup& lookup, bool& from_dst) {
  const RivalSyn rival =
      belonging == Belonging::confirms_rival ? take_rival(rival_of(old)) : RivalSyn{};
  from_dst =
      rival.flow != nullptr ? from_dst != rival.from_dst : is_answer(packet, headers, arrival);
  // What still ran on this five-tuple may not be over, so its sensor gets the new flow too.
  const bool hands_on = old.is_live && !old.is_closed() && !has_expired(old);
  if (old.is_live) end(old, has_recorded_pause(old, packet) ? FlowEnd::idle : FlowEnd::closed);
  FlowEntry* const flow = create(packet, headers, arrival, lookup, from_dst);
  if (flow == nullptr) return nullptr;
  if (hands_on) inherit_pins(*flow, old);
  if (rival.flow != nullptr) begin_with(*flow, rival, lookup);
  return flow;
}

void FlowTable::note_recorded_time(const FlowEntry& flow, Time time) {
  TimeSpan& span = recorded_times_[number_of(flow)];
  if (detail_of(flow).is_recorded == 0) span = {time, time};
  detail_of(flow).is_recorded = 1;
  span = {std::min(span.first, time), std::max(span.last, time)};
}

// A capture that is sent at full speed has pauses that the clock does not see.
bool FlowTable::has_recorded_pause(const FlowEntry& flow, const Packet* packet) const {
  return detail_of(flow).is_recorded != 0 && (packet->ol_flags & is_recorded) != 0 &&
         time_of(packet) > recorded_times_[number_of(flow)].last + timeout_of(flow);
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
  flow.key = from_dst ? lookup.key->reversed() : *lookup.key;
  flow.first = flow.last = now_;
  flow.is_live = flow.is_evictable = true;
  flow.is_shared = has_shared_tuple(headers, first_segment(packet));
  if (headers.has_icmp) {
    flow.icmp = {static_cast<std::uint8_t>(flow.key.src_port.value()), headers.icmp_code};
  } else {
    flow.hello = {0, static_cast<std::uint16_t>(arrival.position)};
    flow.hello_looks = HelloCollector::looks_per_flow;
  }
  const NetworkId label = ringpipe::network_of(headers, {.vlan = true, .vni = true});
  FlowDetail& detail = details_[number] = {};
  detail.vni = label.vni;
  detail.has_vni = label.has_vni;
  detail.vlan = label.vlan;
  detail.input = packet->port + 1;
  if (const InterfaceNames::Number interface = interface_of(packet); interface != 0) {
    detail.has_interface = 1;
    interfaces_[number] = interface;
  }
  if (rules_.follows_streams) streams_[number] = {};
  if (setting_.separate.any()) networks_[number] = lookup.network;
  index_.insert(lookup.hash, number);
  evictable_.insert(number);
  ++active_;
  created_.add(1);
  return &flow;
}

// A file job's time can outrun the sweep, and whether a flow finds room must not depend on that.
// Time is rounded down, so that the table is searched in vain only once in a sweep's period.
bool FlowTable::end_any_expired() {
  const Time now = now_ - now_ % sweep_period_;
  for (std::uint32_t probes = 0; probes < used_ && now != searched_in_vain_at_; ++probes) {
    last_probed_ = last_probed_ % used_ + 1;
    FlowEntry& flow = entries_[last_probed_];
    if (!flow.is_live || now <= flow.last + timeout_of(flow)) continue;
    end(flow, FlowEnd::idle);
    return true;
  }
  searched_in_vain_at_ = now;
  return false;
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
  if (!setting_.live && end_any_expired()) return true;
  if (evictable_.empty()) return false;
  last_evicted_ = evictable_.after(last_evicted_);
  end(entries_[last_evicted_], FlowEnd::evicted);
  return true;
}

void FlowTable::follow_state(FlowEntry& flow, const Arrival& arrival, bool from_dst) {
  if (arrival.has(Tcp::syn) && !flow.has_seen_syn())
    note_client(flow, from_dst != arrival.has(Tcp::ack));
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
  // A hello that was begun earlier may be given up on at the server's answer.
  const bool had_buffer = flow.hello.buffer != 0;
  if (flow.key.proto == ip_protocol::tcp) {
    set_name(flow, hellos_.add_tcp(flow, from_dst, arrival, payload));
  } else if (headers.fragment_count == 0) {
    set_name(flow, hellos_.add_udp(flow, payload, now_));
  } else {
    const std::uint32_t id = headers.fragments[headers.fragment_count - 1].id;
    set_name(flow, hellos_.add_udp_fragment(flow, id, arrival.position, payload, now_));
  }
  if (flow.has_name && !flow.has_seen_syn() && !had_buffer) note_client(flow, from_dst);
}

// A record's ends cannot change places once IPFIX has reported the flow's growth.
void FlowTable::note_client(const FlowEntry& flow, bool is_dst) {
  if (now_ < flow.first + setting_.timeouts.active) detail_of(flow).dst_is_client = is_dst ? 1 : 0;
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
  FlowDetail& detail = details_[number];
  if (detail.has_id == 0) {
    const auto start_of_id = [&](const FlowKey& key) {
      return load<std::uint64_t>(
          community_id(key, flow.icmp_kind()).value_or(CommunityId{}).data());
    };
    FlowKey with_ports = flow.key;
    with_ports.has_ports = true;
    ids_[number] = start_of_id(flow.key);
    if (is_esp) store(&detail.origin, start_of_id(with_ports));
    detail.has_id = 1;
  }
  return {ids_[number], is_esp ? load<std::uint64_t>(&detail.origin) : 0};
}

bool FlowTable::is_among(const std::vector<std::uint64_t>& ids, FlowEntry& flow) {
  return !ids.empty() && std::ranges::any_of(ids_of(flow), [&](std::uint64_t id) {
    return id != 0 && std::ranges::binary_search(ids, id);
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
  details_[number].end = static_cast<unsigned>(reason);
  details_[number].is_waiting = 1;
  ended_.push_back(number);
  ++waiting_;
}

}  // namespace ringpipe
