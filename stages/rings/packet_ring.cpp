#include "stages/rings/packet_ring.hpp"

#include <variant>

#include <lfq/mpmc_ring.hpp>
#include <lfq/spsc_ring.hpp>

namespace ringpipe {

// An lcore that has caught up has other stages to poll, or should sleep.
struct NoSlipping : lfq::Native {
  static constexpr unsigned slip_pauses = 0;
};

namespace {

using OneToOne = lfq::SpscRing<Packet*, NoSlipping>;
using ManyToMany = lfq::BurstMpmcRing<Packet*, lfq::ExponentialBackoff, NoSlipping>;

std::int64_t extra_segments(Packets packets) {
  std::int64_t segments = 0;
  for (const Packet* packet : packets) segments += packet->nb_segs;
  return segments - static_cast<std::int64_t>(packets.size());
}

}  // namespace

struct PacketRing::Ring : std::variant<OneToOne, ManyToMany> {
  using variant::variant;

  template <typename Call>
  std::size_t with(Call call) {
    return std::visit(call, static_cast<variant&>(*this));
  }
  std::size_t push(Packets packets) {
    return with([&](auto& ring) { return ring.push_burst(packets); });
  }
  std::size_t pop(Packets room) {
    return with([&](auto& ring) { return ring.pop_burst(room); });
  }
  std::size_t size() {
    return with([](auto& ring) { return ring.size(); });
  }
};

PacketRing::PacketRing(std::size_t capacity, bool shared)
    : ring_(shared ? std::make_unique<Ring>(std::in_place_index<1>, capacity)
                   : std::make_unique<Ring>(std::in_place_index<0>, capacity)),
      capacity_(capacity) {}

PacketRing::~PacketRing() = default;

PacketRing::Writer& PacketRing::add_writer() {
  open_writers_.fetch_add(1, std::memory_order_relaxed);
  return writers_.emplace_back();
}

void PacketRing::close_writer() {
  // Release: pairs with the acquire in closed.
  open_writers_.fetch_sub(1, std::memory_order_release);
  for (Waker* const waker : wakers_) waker->wake();
}

std::size_t PacketRing::push_chains(Packets packets) {
  std::size_t count = 0;
  for (std::size_t held = ring_->size() + extra_buffers();
       count < packets.size() && held < buffer_budget(capacity_); ++count) {
    held += packets[count]->nb_segs;
  }
  packets = packets.first(count);
  // Before the push, which publishes it: a reader that sees a chain sees a count above zero.
  extra_segments_.fetch_add(extra_segments(packets), std::memory_order_relaxed);
  const std::size_t taken = ring_->push(packets);
  extra_segments_.fetch_sub(extra_segments(packets.subspan(taken)), std::memory_order_relaxed);
  return taken;
}

std::size_t PacketRing::push(Packets packets, Writer& writer, bool may_chain) {
  const bool chains = extra_buffers() != 0 || (may_chain && extra_segments(packets) != 0);
  const std::size_t taken = chains ? push_chains(packets) : ring_->push(packets);
  writer.enqueued.add(taken);
  if (taken < packets.size() && !chains) writer.was_full.set(1);
  return taken;
}

std::size_t PacketRing::pop_chains(Packets room) {
  std::size_t count = 0;
  for (std::size_t buffers = 0;
       count < room.size() && buffers < buffers_per_pop && ring_->pop(room.subspan(count, 1)) != 0;)
    buffers += room[count++]->nb_segs;
  return count;
}

// Chains that another lcore pushes between the look and the pop are taken as a whole burst. That is
// rare, and the pool's other allowances cover it.
std::size_t PacketRing::pop(Packets room, Reader& reader) {
  const std::size_t count = extra_buffers() != 0 ? pop_chains(room) : ring_->pop(room);
  if (count == 0) return 0;
  reader.dequeued.add(count);
  // The size is on the writer's cache line, so it is read only now and then behind a full burst.
  const bool look = (count == room.size() || extra_buffers() != 0) && reader.full_bursts++ % 4 == 0;
  const std::size_t fill = std::min(count + (look ? ring_->size() : 0), capacity_);
  if (fill > reader.high_watermark.get()) reader.high_watermark.set(fill);
  if (extra_segments_.load(std::memory_order_relaxed) != 0) {
    extra_segments_.fetch_sub(extra_segments(room.first(count)), std::memory_order_relaxed);
  }
  return count;
}

bool PacketRing::is_empty() const { return ring_->size() == 0; }

PacketRing::Load PacketRing::load() const {
  const std::size_t size = std::min(ring_->size(), capacity_);
  const double of_slots = static_cast<double>(size) / static_cast<double>(capacity_);
  const double of_chains =
      static_cast<double>(size + extra_buffers()) / static_cast<double>(buffer_budget(capacity_));
  return {std::max({of_slots, of_chains, fill_beyond_ ? fill_beyond_() : 0.0}),
          of_chains < 1 ? capacity_ - size : 0};
}

std::uint64_t PacketRing::enqueued() const {
  std::uint64_t count = 0;
  for (const Writer& writer : writers_) count += writer.enqueued.get();
  return count;
}

PacketRing::Stats PacketRing::stats() const {
  Stats stats{.capacity = capacity_, .occupancy = ring_->size()};
  const std::uint64_t extra = extra_buffers();
  if (extra != 0 && stats.occupancy != 0) {
    const std::uint64_t fitting =
        stats.occupancy * buffer_budget(capacity_) / (stats.occupancy + extra);
    stats.capacity = std::clamp(fitting, stats.occupancy, std::max(stats.occupancy, capacity_));
  }
  stats.high_watermark = stats.occupancy;
  for (const Reader& reader : readers_) {
    stats.dequeued += reader.dequeued.get();
    stats.high_watermark = std::max(stats.high_watermark, reader.high_watermark.get());
  }
  stats.enqueued = enqueued();
  for (const Writer& writer : writers_) {
    stats.dropped += writer.dropped.get();
    stats.shed += writer.shed.get();
    if (writer.was_full.get() != 0) stats.high_watermark = capacity_;
  }
  return stats;
}

}  // namespace ringpipe
