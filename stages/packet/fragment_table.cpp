#include "stages/packet/fragment_table.hpp"

#include <algorithm>
#include <utility>

#include "stages/packet/flow_hash.hpp"

namespace ringpipe {
namespace {

constexpr Time reassembly_timeout = 60 * second;

bool same_datagram(const Fragment& left, const Fragment& right) {
  return left.id == right.id && left.flow.family == right.flow.family &&
         left.flow.src == right.flow.src && left.flow.dst == right.flow.dst;
}

const Fragment* later_fragment(const Headers& headers) {
  if (headers.fragment_count == 0) return nullptr;
  const Fragment& innermost = headers.fragments[headers.fragment_count - 1];
  return innermost.offset != 0 ? &innermost : nullptr;
}

void push(Burst& burst, Packet* packet, const Headers& headers) {
  burst.packets[burst.size] = packet;
  burst.headers[burst.size++] = headers;
}

}  // namespace

std::span<FragmentTable::Datagram> FragmentTable::set_of(const Fragment& fragment) {
  const std::uint64_t hash = mix(hash_addresses(fragment.flow) + fragment.id);
  return {static_cast<Datagram*>(datagrams_.data()) + scale_hash(hash, sets) * ways, ways};
}

// False for a later fragment whose first is unknown.
bool FragmentTable::inherit_first(Headers& headers, Time now) {
  const Fragment* const later = later_fragment(headers);
  if (later == nullptr) return true;
  for (Datagram& known : set_of(*later)) {
    // Once a datagram is whole, its id may come again for another. Copies follow at once.
    const bool whole = known.length != 0 && known.bytes >= known.length;
    if (!same_datagram(known.first, *later) ||
        distance(now, known.seen) > (whole ? longest_wait : reassembly_timeout)) {
      continue;
    }
    if (!whole) known.seen = now;
    known.bytes += later->length;
    if (!later->more) known.length = later->offset + later->length;

    const Headers& first = known.headers;
    if (later->outermost) headers.outer = known.first.flow;
    headers.has_inner = headers.has_inner || first.inner() != known.first.flow;
    headers.tunnelled = first.inner();
    headers.has_affinity = first.has_affinity;
    headers.affinity = first.affinity;
    headers.has_icmp = first.has_icmp;
    headers.icmp_type = first.icmp_type;
    headers.icmp_code = first.icmp_code;
    headers.tunnels |= known.first.tunnels_inside;
    for (std::size_t i = known.first.vnis_outside; i < first.vni_count; ++i) {
      if (headers.vni_count < headers.vnis.size())
        headers.vnis[headers.vni_count++] = first.vnis[i];
    }
    for (std::size_t i = known.first.inner_vlans_outside; i < first.inner_vlan_count; ++i) {
      if (headers.inner_vlan_count < headers.inner_vlans.size())
        headers.inner_vlans[headers.inner_vlan_count++] = first.inner_vlans[i];
    }
    return true;
  }
  return false;
}

// True if the packet is the first fragment of anything.
bool FragmentTable::remember(const Headers& headers, Time now) {
  bool is_first = false;
  for (const Fragment& fragment : std::span{headers.fragments}.first(headers.fragment_count)) {
    if (fragment.offset != 0) continue;
    const std::span<Datagram> set = set_of(fragment);
    Datagram* slot = set.data();
    for (Datagram& known : set) {
      if (known.seen < slot->seen) slot = &known;
    }
    for (Datagram& known : set) {
      if (same_datagram(known.first, fragment)) slot = &known;
    }
    *slot = {fragment, headers, now, fragment.length, 0};
    is_first = true;
  }
  return is_first;
}

// Adds a packet to the burst, behind those that were waiting for it.
void FragmentTable::admit(Packet* packet, const Headers& headers, Burst& burst) {
  bool news = remember(headers, time_of(packet));
  // A tunnel's fragment may hold the start of an inner one, so a release can free others.
  while (std::exchange(news, false)) {
    std::erase_if(waiting_, [&](Waiting& entry) {
      const Time arrival = time_of(entry.packet);
      if (!inherit_first(entry.headers, arrival)) return false;
      news = remember(entry.headers, arrival) || news;
      waiting_segments_ -= entry.packet->nb_segs;
      push(burst, entry.packet, entry.headers);
      return true;
    });
  }
  push(burst, packet, headers);
}

void FragmentTable::release_oldest(Burst& burst) {
  waiting_segments_ -= waiting_.front().packet->nb_segs;
  push(burst, waiting_.front().packet, waiting_.front().headers);
  waiting_.erase(waiting_.begin());
}

void FragmentTable::release(Burst& burst, Time cutoff) {
  while (!waiting_.empty() && time_of(waiting_.front().packet) <= cutoff) release_oldest(burst);
}

void FragmentTable::complete(Burst& burst, bool may_wait) {
  arrivals_.clear();
  for (std::size_t i = 0; i < burst.size; ++i) {
    arrivals_.push_back({burst.packets[i], burst.headers[i]});
  }
  burst.size = 0;
  for (Waiting& arrival : arrivals_) {
    const Time now = time_of(arrival.packet);
    while (!waiting_.empty() && distance(now, time_of(waiting_.front().packet)) > longest_wait) {
      release_oldest(burst);
    }
    if (inherit_first(arrival.headers, now) || !may_wait) {
      admit(arrival.packet, arrival.headers, burst);
      continue;
    }
    while (waiting_.size() == most_waiting || waiting_segments_ >= most_waiting_segments) {
      release_oldest(burst);
    }
    waiting_segments_ += arrival.packet->nb_segs;
    waiting_.push_back(arrival);
  }
}

}  // namespace ringpipe
