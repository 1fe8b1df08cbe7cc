// A ring between stages, with the counters of everyone at its ends.
#pragma once

#include <deque>
#include <functional>
#include <memory>

#include "stages/base/counter.hpp"
#include "stages/base/waker.hpp"
#include "stages/packet/packet.hpp"

namespace ringpipe {

// A reader stops taking chains once it has this many buffers, so that a stalled one holds few.
inline constexpr std::size_t buffers_per_pop = 192;

class PacketRing {
 public:
  // A packet longer than one buffer is a chain. A ring takes no more once it holds this many
  // buffers, so that the pool can be sized for every ring to be full whatever the packets' lengths.
  static constexpr std::size_t buffer_budget(std::size_t capacity) {
    constexpr std::size_t least = 1024;
    // A ring that was made larger has room for a quarter as many 9,000-byte frames.
    return capacity <= least ? least : capacity + capacity / 4;
  }

  struct alignas(128) Writer {
    Counter enqueued;
    Counter dropped;
    Counter shed;
    Counter was_full;
  };
  struct alignas(128) Reader {
    Counter dequeued;
    Counter high_watermark;
    unsigned full_bursts = 0;
  };
  struct Stats {
    std::uint64_t capacity = 0;  // of packets like those in it now: fewer than its size for chains
    std::uint64_t occupancy = 0, high_watermark = 0, enqueued = 0, dequeued = 0, dropped = 0;
    std::uint64_t shed = 0;
  };
  struct Load {
    double fill;       // from 0 to 1: of the ring, or of the buffer behind it if that is fuller
    std::size_t room;  // packets that the ring would take now
  };

  PacketRing(std::size_t capacity, bool shared);
  ~PacketRing();

  // While setting up.
  Writer& add_writer();
  Reader& add_reader() { return readers_.emplace_back(); }
  void wake_on_push(Waker& waker) { wakers_.push_back(&waker); }
  // `fill` says, to any thread, how full the buffer is that the ring's reader empties it into.
  void watch_beyond(std::function<double()> fill) { fill_beyond_ = std::move(fill); }
  [[nodiscard]] const std::vector<Waker*>& wakers() const { return wakers_; }

  // Takes a prefix and returns its length. Knowing that there is no chain saves a pass.
  std::size_t push(Packets packets, Writer& writer, bool may_chain = true);
  std::size_t pop(Packets room, Reader& reader);

  void close_writer();
  // Once true, an empty pop means that the ring is drained for good.
  [[nodiscard]] bool closed() const {
    // Acquire: pairs with the release in close_writer, so every push is visible.
    return open_writers_.load(std::memory_order_acquire) == 0;
  }

  [[nodiscard]] std::size_t capacity() const { return capacity_; }
  [[nodiscard]] bool is_empty() const;
  [[nodiscard]] bool holds_chains() const { return extra_buffers() != 0; }
  [[nodiscard]] std::uint64_t enqueued() const;
  [[nodiscard]] Stats stats() const;
  [[nodiscard]] Load load() const;

 private:
  struct Ring;

  std::size_t push_chains(Packets packets);
  std::size_t pop_chains(Packets room);
  [[nodiscard]] std::size_t extra_buffers() const {
    return std::max<std::int64_t>(extra_segments_.load(std::memory_order_relaxed), 0);
  }

  std::unique_ptr<Ring> ring_;
  std::size_t capacity_;
  std::atomic<std::int64_t> extra_segments_{0};
  std::atomic<std::size_t> open_writers_{0};
  std::deque<Writer> writers_;
  std::deque<Reader> readers_;
  std::vector<Waker*> wakers_;
  std::function<double()> fill_beyond_;
};

}  // namespace ringpipe
