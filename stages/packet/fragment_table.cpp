#include "stages/packet/fragment_table.hpp"

#include <algorithm>
#include <atomic>
#include <mutex>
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

}  // namespace

// Takes packets out of a burst and puts others in, in place. Those before the first change are not
// touched, nor those after it if as many have come as gone.
class FragmentTable::Rewriter {
 public:
  Rewriter(Burst& burst, std::size_t first)
      : burst_(burst), written_(first), read_(first), end_(burst.size) {}
  Rewriter(const Rewriter&) = delete;
  Rewriter& operator=(const Rewriter&) = delete;
  ~Rewriter() { burst_.size = written_; }

  [[nodiscard]] bool has_next() const { return read_ != end_; }
  [[nodiscard]] Packet* packet() const { return burst_.packets[read_]; }
  [[nodiscard]] const Headers& headers() const { return burst_.headers[read_]; }

  void keep() { move(read_++, written_++); }
  Waiting take() {
    const Waiting taken{packet(), headers()};
    ++read_;
    return taken;
  }

  void put(Packet* packet, const Headers& headers) {
    // The unread packets go to the far end once, which leaves room for all that can wait.
    if (written_ == read_ && has_next()) {
      const std::size_t count = end_ - read_;
      for (std::size_t i = 1; i <= count; ++i) move(end_ - i, Burst::capacity - i);
      read_ = (end_ = Burst::capacity) - count;
    }
    burst_.packets[written_] = packet;
    burst_.headers[written_++] = headers;
  }

 private:
  void move(std::size_t from, std::size_t to) {
    if (from == to) return;
    burst_.packets[to] = burst_.packets[from];
    copy_headers(burst_.headers[from], burst_.headers[to]);
  }

  Burst& burst_;
  std::size_t written_, read_, end_;
};

// Only a fragment takes the lock, and for one look-up.
struct FragmentTable::Firsts {
  // All zeros is an entry that matches nothing, so no page is touched before a fragment comes.
  HugeMemory datagrams{sets * ways * sizeof(Datagram), HugeMemory::Pages::transparent};
  std::mutex mutex;
  std::atomic<std::uint64_t> count{0};
};

std::shared_ptr<FragmentTable::Firsts> FragmentTable::make_firsts() {
  return std::make_shared<Firsts>();
}

FragmentTable::FragmentTable(config::Separation separate, std::shared_ptr<Firsts> shared)
    : separate_(separate), firsts_(shared ? std::move(shared) : make_firsts()) {
  slots_.reserve(most_waiting);
  free_slots_.reserve(most_waiting);
  queue_.reserve(most_waiting);
  for (auto* const ids : {&news_, &ids_}) ids->reserve(2 * most_waiting + 2);
}

FragmentTable::Payload FragmentTable::find_payload(const Packet* packet, const Headers& headers,
                                                   const Fragment& first) {
  const InnerPacket ip = headers.inner_packet();
  if (!ip.starts_transport) return {};
  const auto* const tcp = wire::view<wire::Tcp>(first_segment(packet), ip.payload);
  const std::uint32_t transport = ip.payload - first.begin;
  // A tunnel's datagram ends with the packet inside it. A packet's own goes on to its last piece.
  const std::uint32_t end = ip.begin >= first.begin ? ip.begin + ip.length - first.begin : ~0U;
  if (headers.content == Content::udp) return {transport + std::uint32_t{sizeof(wire::Udp)}, end};
  if (headers.content != Content::tcp || tcp == nullptr) return {};
  return {transport + static_cast<std::uint32_t>(tcp->size()), end, tcp->first_payload_byte()};
}

std::span<FragmentTable::Datagram> FragmentTable::set_of(const Fragment& fragment,
                                                         NetworkId network) {
  const std::uint64_t hash =
      mix(hash_addresses(fragment.flow) + mix(network.number()) + fragment.id);
  return {static_cast<Datagram*>(firsts_->datagrams.data()) + scale_hash(hash, sets) * ways, ways};
}

// False for a later fragment whose first is unknown.
bool FragmentTable::inherit_first(Headers& headers, Time now) {
  const Fragment* const later = later_fragment(headers);
  if (later == nullptr) return true;
  const NetworkId network = network_of(headers, separate_, *later);
  const std::scoped_lock lock{firsts_->mutex};
  for (Datagram& known : set_of(*later, network)) {
    // Once a datagram is whole, its id may come again for another. Copies follow at once.
    const bool whole = known.length != 0 && known.bytes >= known.length;
    if (!same_datagram(known.first, *later) || known.network != network ||
        distance(now, known.seen) > (whole ? longest_wait : reassembly_timeout)) {
      continue;
    }
    if (!whole) known.seen = now;
    known.bytes += later->length;
    if (!later->more) known.length = later->offset + later->length;

    const std::uint32_t begin = std::max(later->offset, known.payload.begin);
    const std::uint32_t end = std::min(later->offset + later->length, known.payload.end);
    if (begin < end) {
      headers.continuation = {known.payload.position + begin - known.payload.begin,
                              static_cast<std::uint16_t>(later->begin + begin - later->offset),
                              static_cast<std::uint16_t>(end - begin)};
    }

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

// If the packet is a first fragment, notes its flow for the fragments that follow.
void FragmentTable::remember(const Packet* packet, const Headers& headers) {
  for (const Fragment& fragment : std::span{headers.fragments}.first(headers.fragment_count)) {
    if (fragment.offset != 0) continue;
    const NetworkId network = network_of(headers, separate_, fragment);
    const std::span<Datagram> set = set_of(fragment, network);
    const std::scoped_lock lock{firsts_->mutex};
    Datagram* slot = set.data();
    for (Datagram& known : set) {
      if (known.seen < slot->seen) slot = &known;
    }
    for (Datagram& known : set) {
      if (same_datagram(known.first, fragment) && known.network == network) slot = &known;
    }
    *slot = {fragment, network,         find_payload(packet, headers, fragment),
             headers,  time_of(packet), fragment.length,
             0};
    news_.push_back(fragment.id);
    ++firsts_->count;
    ++firsts_heard_of_;
  }
}

// Adds a packet to the burst, behind those that were waiting for it.
void FragmentTable::admit(Packet* packet, const Headers& headers, Rewriter& burst) {
  remember(packet, headers);
  release_for_news(burst);
  burst.put(packet, headers);
}

// A tunnel's fragment may hold the start of an inner one, so a release can free others.
void FragmentTable::release_for_news(Rewriter& burst) {
  for (; !news_.empty(); ids_.clear()) {
    ids_.swap(news_);
    std::erase_if(queue_, [&](Ticket ticket) {
      if (ticket.id != ids_.front() &&
          (ids_.size() == 1 || std::ranges::count(ids_, ticket.id) == 0))
        return false;
      Waiting& entry = slots_[ticket.slot];
      if (!inherit_first(entry.headers, time_of(entry.packet))) return false;
      remember(entry.packet, entry.headers);
      let_go(ticket, burst);
      return true;
    });
  }
}

void FragmentTable::release_completed(Burst& burst) {
  if (const std::uint64_t count = firsts_->count;
      queue_.empty() || std::exchange(firsts_heard_of_, count) == count)
    return;
  Rewriter rewriter{burst, burst.size};
  std::erase_if(queue_, [&](Ticket ticket) {
    Waiting& entry = slots_[ticket.slot];
    if (!inherit_first(entry.headers, time_of(entry.packet))) return false;
    remember(entry.packet, entry.headers);
    let_go(ticket, rewriter);
    return true;
  });
  release_for_news(rewriter);
}

void FragmentTable::hold(Packet* packet, const Headers& headers) {
  if (free_slots_.empty()) {
    free_slots_.push_back(slots_.size());
    slots_.emplace_back();
  }
  slots_[free_slots_.back()] = {packet, headers};
  queue_.push_back({later_fragment(headers)->id, free_slots_.back()});
  free_slots_.pop_back();
  waiting_segments_ += packet->nb_segs;
}

void FragmentTable::let_go(Ticket ticket, Rewriter& burst) {
  const Waiting& entry = slots_[ticket.slot];
  waiting_segments_ -= entry.packet->nb_segs;
  burst.put(entry.packet, entry.headers);
  free_slots_.push_back(ticket.slot);
}

void FragmentTable::release_oldest(Rewriter& burst) {
  let_go(queue_.front(), burst);
  queue_.erase(queue_.begin());
}

void FragmentTable::release(Burst& burst, Time cutoff) {
  Rewriter rewriter{burst, burst.size};
  while (!queue_.empty() && oldest_time() <= cutoff) release_oldest(rewriter);
}

void FragmentTable::complete(Burst& burst, bool may_wait) {
  Rewriter rewriter{burst, 0};
  complete(rewriter, may_wait);
}

void FragmentTable::complete(Rewriter& burst, bool may_wait) {
  Time oldest = queue_.empty() ? never : oldest_time();
  while (burst.has_next()) {
    const Time now = time_of(burst.packet());
    const bool one_is_due = oldest != never && distance(now, oldest) > longest_wait;
    if (burst.headers().fragment_count == 0 && !one_is_due) [[likely]] {
      burst.keep();
      continue;
    }
    Waiting arrival = burst.take();
    while (!queue_.empty() && distance(now, oldest_time()) > longest_wait) release_oldest(burst);
    if (inherit_first(arrival.headers, now) || !may_wait) {
      admit(arrival.packet, arrival.headers, burst);
    } else {
      while (queue_.size() == most_waiting || waiting_segments_ >= most_waiting_segments)
        release_oldest(burst);
      hold(arrival.packet, arrival.headers);
    }
    oldest = queue_.empty() ? never : oldest_time();
  }
}

}  // namespace ringpipe
