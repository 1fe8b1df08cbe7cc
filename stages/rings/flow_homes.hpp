// Which parse stage has each conversation, when RX stages on several lcores steer. The first to see
// one may keep it, so that packets which a NIC has already spread by flow need not change cores.
//
// Conversations are known only by a part of their hash. Two that share it share their stage, which
// is harmless.
#pragma once

#include <algorithm>
#include <array>
#include <atomic>
#include <bit>
#include <optional>
#include <span>

#include "config/limits.hpp"
#include "stages/base/clock.hpp"
#include "stages/base/huge_memory.hpp"

namespace ringpipe {

class FlowHomes {
 public:
  static constexpr std::size_t unknown = ~std::size_t{0};

  static constexpr std::size_t bytes_for(std::size_t flows) {
    return size_for(flows) * sizeof(Home);
  }

  // A conversation may move once it has been quiet for `memory`, when no stage remembers it.
  FlowHomes(std::size_t stages, std::size_t flows, Time memory);

  // For a stage's lcore, after each look at its inputs. While one gets no packets, flows are spread
  // by their hashes, since the NIC evidently does not spread them.
  void note_supply(std::size_t stage, bool is_supplied) {
    const std::uint64_t bit = std::uint64_t{1} << stage;
    if (((unsupplied_.load(std::memory_order_relaxed) & bit) == 0) != is_supplied)
      unsupplied_.fetch_xor(bit, std::memory_order_relaxed);
  }

  [[nodiscard]] unsigned epoch_at(Time now) const { return now / memory_ % last_epoch + 1; }
  void prefetch(std::uint64_t hash) const { __builtin_prefetch(&homes_[hash & mask_]); }
  // The stage of a conversation that has had a packet in this epoch, or else `unknown`.
  [[nodiscard]] std::size_t known_stage(std::uint64_t hash, unsigned epoch) const {
    // Relaxed: a home is a lone value, and guards no other memory.
    const Home known = std::atomic_ref{homes_[hash & mask_]}.load(std::memory_order_relaxed);
    return known / most_stages == epoch ? known % most_stages : unknown;
  }
  // The stage of any conversation. A new one goes to the stage that is `offered`, if any and if
  // that has no more than its share, and otherwise to the `hashed` one.
  std::size_t settle(std::uint64_t hash, unsigned epoch, std::optional<std::size_t> offered,
                     std::size_t hashed);

 private:
  // The epoch of its last packet, from 1, and the stage.
  using Home = std::uint16_t;
  static constexpr unsigned most_stages = 64, last_epoch = 0xffff / most_stages;
  static_assert(config::limits::lcores <= most_stages);

  static constexpr std::size_t size_for(std::size_t flows) {
    return std::bit_ceil(std::max<std::size_t>(2 * flows, 1 << 20));
  }
  [[nodiscard]] bool may_keep(std::size_t stage) const;
  void count_claim(std::size_t stage);

  std::size_t stages_, mask_;
  std::uint32_t flows_per_stage_;
  Time memory_;
  ZeroedArray<Home> homes_;
  alignas(128) std::atomic<std::uint64_t> unsupplied_{0};
  // The conversations that each stage has lately been given.
  alignas(128) std::array<std::atomic<std::uint32_t>, most_stages> claims_{};
};

}  // namespace ringpipe
