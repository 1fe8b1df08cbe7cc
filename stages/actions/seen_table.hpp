// Remembers the last million packets or so for `dedup`, with no lock.
#pragma once

#include <atomic>
#include <bit>
#include <random>

#include "stages/actions/content_hash.hpp"
#include "stages/base/clock.hpp"
#include "stages/base/huge_memory.hpp"

namespace ringpipe {

class SeenTable {
  struct Entry;

 public:
  static constexpr std::size_t bytes = std::size_t{16} << 20;

  struct Key {
    std::uint64_t fingerprint;
    Entry* bucket;
  };

  // Live traffic may be crafted to collide, so it gets a secret; files get repeatable results.
  SeenTable(bool live, bool is_shared) : is_shared_(is_shared) {
    std::random_device entropy;
    std::mt19937 repeatable;
    for (std::uint32_t& word : secret) word = live ? entropy() : repeatable();
    if (live) entries_.touch_all();
  }

  // Of a packet whose two parts have these hashes.
  [[nodiscard]] Key key_of(std::uint64_t start, std::uint64_t rest) const {
    constexpr std::uint64_t odd = 0x9e3779b97f4a7c15;
    const std::size_t place = (start + rest) * odd >> (64 - std::countr_zero(buckets));
    return {start ^ rest, &entries_[place * ways]};
  }

  // A prefetch waits for its page's translation, so these overlap only in a loop of their own.
  static void prefetch(std::span<const Key> keys) {
    for (const Key& key : keys) {
      if (key.bucket == nullptr) continue;
      __builtin_prefetch(key.bucket);
      __builtin_prefetch(key.bucket + ways / 2);
    }
  }

  // For a run of packets, which go to neighbouring buckets so that they cost few cache misses.
  [[nodiscard]] Key key_in_run(std::uint64_t fingerprint, std::uint64_t place) const {
    constexpr std::size_t ahead = 4;
    const Entry* const later = &entries_[(place + ahead) % buckets * ways];
    __builtin_prefetch(later);
    __builtin_prefetch(later + ways / 2);
    return {fingerprint, &entries_[place % buckets * ways]};
  }

  // A duplicate does not extend the window, so a packet that repeats for ever still passes now and
  // then.
  [[nodiscard]] bool seen_before(Key key, Time now, Time window) const {
    return is_shared_ ? find_or_add<true>(key, now & ~lap_bit, window)
                      : find_or_add<false>(key, now & ~lap_bit, window);
  }

  std::array<std::uint32_t, hash_secret_size / sizeof(std::uint32_t)> secret{};

 private:
  // A bucket's entries are replaced in turn, and each time the top bit of the time flips.
  struct alignas(16) Entry {
    std::uint64_t fingerprint;
    Time time;
  };
  __extension__ using Whole [[gnu::may_alias]] = unsigned __int128;

  static constexpr Time lap_bit = Time{1} << 63;
  static constexpr std::size_t ways = 8;
  static constexpr std::size_t buckets = bytes / ways / sizeof(Entry);

  // Acquire: pairs with the exchange, and keeps the reads in order.
  template <bool Shared>
  static std::uint64_t read(std::uint64_t& half) {
    return Shared ? std::atomic_ref{half}.load(std::memory_order_acquire) : half;
  }

  // The victim is chosen before the search. So two lcores with copies of one packet choose the
  // same, and the loser then finds the packet.
  template <bool Shared>
  [[gnu::always_inline]] static bool find_or_add(Key key, Time now, Time window) {
    for (;;) {
      const Time first = read<Shared>(key.bucket->time);
      std::size_t newest = 0;
      for (std::size_t step = ways / 2; step != 0; step /= 2)
        newest += (~(read<Shared>(key.bucket[newest + step].time) ^ first) >> 63) * step;
      const Time lap = (first ^ (newest + 1) / ways * lap_bit) & lap_bit;
      Entry& victim = key.bucket[(newest + 1) % ways];
      if (is_recent<Shared>(key, newest, now, window)) return true;
      const Entry fresh{key.fingerprint, now | lap};
      if constexpr (!Shared) {
        victim = fresh;
        return false;
      }
      const Entry old{read<Shared>(victim.fingerprint),
                      (read<Shared>(victim.time) & ~lap_bit) | (lap ^ lap_bit)};
      if (__sync_bool_compare_and_swap(reinterpret_cast<Whole*>(&victim), std::bit_cast<Whole>(old),
                                       std::bit_cast<Whole>(fresh))) {
        return false;
      }
    }
  }

  // By the packet's latest sighting, so the search goes backwards from the `newest` entry.
  template <bool Shared>
  [[gnu::always_inline]] static bool is_recent(Key key, std::size_t newest, Time now, Time window) {
    // Nearly every packet is new, which this finds without waiting for `newest`.
    bool is_known = false;
#pragma GCC unroll 8
    for (std::size_t way = 0; way < ways; ++way)
      is_known = is_known || read<Shared>(key.bucket[way].fingerprint) == key.fingerprint;
    if (!is_known) [[likely]]
      return false;
    for (std::size_t age = 0; age < ways; ++age) {
      Entry& known = key.bucket[(newest - age) % ways];
      if (read<Shared>(known.fingerprint) != key.fingerprint) continue;
      // The second look shows that the time belongs to this fingerprint.
      return distance(now, read<Shared>(known.time) & ~lap_bit) <= window &&
             read<Shared>(known.fingerprint) == key.fingerprint;
    }
    return false;
  }

  bool is_shared_;
  ZeroedArray<Entry> entries_{buckets * ways};
};

}  // namespace ringpipe
