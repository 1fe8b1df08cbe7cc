// `dedup`: drops a packet that its rule has already passed within a time window. PacketRing
// headers, padding, the TTL or hop limit and the IPv4 checksum may differ; nothing else may.
#include <random>

#define XXH_INLINE_ALL
#include <xxhash.h>

#include "stages/actions/action.hpp"
#include "stages/base/huge_memory.hpp"
#include "stages/packet/flow_hash.hpp"

namespace ringpipe {
namespace {

// Remembers about a million packets for all rules and lcores, with no lock. A packet is known by
// 81 bits of a hash, so a false match is not to be expected in the life of any installation.
class SeenTable {
 public:
  static constexpr std::size_t bytes = std::size_t{16} << 20;

  // Live traffic may be crafted to collide, so it gets a secret; files get repeatable results.
  explicit SeenTable(bool live)
      : secret(live ? mix(std::random_device{}()) ^ std::random_device{}() : 0) {}

  void prefetch(const XXH128_hash_t& hash) const {
    __builtin_prefetch(bucket(hash));
    __builtin_prefetch(bucket(hash) + ways / 2);
  }

  // A duplicate does not extend the window, so a packet that repeats for ever still passes now and
  // then.
  bool seen_before(const XXH128_hash_t& hash, Time now, Time window) {
    for (Entry* const entries = bucket(hash);;) {
      Entry* victim = nullptr;
      Entry expected{};
      for (Entry& entry : std::span{entries, ways}) {
        const Entry seen{read(entry.fingerprint), read(entry.time)};
        if (seen.fingerprint == hash.low64) {
          // The second look shows that the time belongs to this fingerprint.
          if (distance(now, seen.time) <= window && read(entry.fingerprint) == hash.low64)
            return true;
          victim = &entry;
          expected = seen;
          break;
        }
        if (victim == nullptr || seen.time < expected.time) {
          victim = &entry;
          expected = seen;
        }
      }
      // Two lcores with copies of one packet pick the same victim, and the loser then finds it.
      if (__sync_bool_compare_and_swap(reinterpret_cast<Whole*>(victim),
                                       std::bit_cast<Whole>(expected),
                                       std::bit_cast<Whole>(Entry{hash.low64, now}))) {
        return false;
      }
    }
  }

  const std::uint64_t secret;

 private:
  struct alignas(16) Entry {
    std::uint64_t fingerprint;
    Time time;
  };
  __extension__ using Whole [[gnu::may_alias]] = unsigned __int128;
  static constexpr std::size_t ways = 8;
  static constexpr std::size_t buckets = bytes / ways / sizeof(Entry);

  // Acquire: pairs with the exchange, and keeps the two halves' reads in order.
  static std::uint64_t read(std::uint64_t& half) {
    return std::atomic_ref{half}.load(std::memory_order_acquire);
  }

  [[nodiscard]] Entry* bucket(const XXH128_hash_t& hash) const {
    return static_cast<Entry*>(memory_.data()) + hash.high64 % buckets * ways;
  }

  HugeMemory memory_{bytes};
};

class Dedup final : public Action {
 public:
  Dedup(Time window, const ActionContext& context)
      : Action({.reads_headers = true, .needs_finished_packets = true}),
        window_(window),
        table_(context.state.get<SeenTable>("seen packets", context.live)),
        salt_(hash_name(context.identity) ^ table_->secret) {}

  void apply(std::span<ActionPacket> batch, PacketEditor& editor) const override {
    std::array<XXH128_hash_t, Burst::capacity> hashes;  // NOLINT(*-member-init): filled first
    for (std::size_t i = 0; i < batch.size(); ++i) {
      hashes[i] = identify(batch[i], editor.linearizer.view(batch[i].packet));
      table_->prefetch(hashes[i]);
    }
    for (std::size_t i = 0; i < batch.size(); ++i) {
      // Cut inside its headers, a packet looks like many others.
      if (batch[i].headers->ran_out && !batch[i].headers->outer.has_ports) continue;
      if (table_->seen_before(hashes[i], time_of(batch[i].packet), window_)) {
        editor.drop(batch[i], DropReason{"duplicate"});
      }
    }
  }

 private:
  // The fields that may differ lie in the first twelve bytes, which go into the seed without them.
  [[nodiscard]] XXH128_hash_t identify(const ActionPacket& item, Bytes frame) const {
    const Headers& headers = *item.headers;
    const bool is_ip = headers.network_end != 0;
    const std::size_t end = is_ip ? headers.network_end : wire_length(item.packet);
    Bytes rest = frame.first(std::min(end, frame.size())).subspan(headers.network);
    std::uint64_t seed = salt_ + (std::uint64_t{headers.ethertype} << 32) + (end - headers.network);
    if (is_ip) {
      auto first = load<std::uint64_t>(rest.data());
      auto next = load<std::uint32_t>(&rest[8]);
      if (headers.outer.family == Family::ipv4) {
        next &= 0x0000ff00;  // the protocol stays
      } else {
        first &= ~std::uint64_t{0} >> 8;
      }
      seed = mix(mix(seed) ^ first) + next;
      rest = rest.subspan(12);
    }
    return XXH3_128bits_withSeed(rest.data(), rest.size(), mix(seed));
  }

  Time window_;
  std::shared_ptr<SeenTable> table_;
  std::uint64_t salt_;
};

std::any read_window(const config::Value& argument) {
  Time window = 50 * millisecond;
  const auto read = [&](const config::Value& value) { window = value.duration().count(); };
  if (argument.is_map()) {
    argument.fields("\"dedup\"", {{"window", read}});
  } else if (!argument.is_empty()) {
    read(argument);
  }
  return window;
}

const ActionKind dedup_action{
    {.key = "dedup", .read = read_window, .needs_flow_order = true, .memory = SeenTable::bytes},
    build_as<Dedup, Time>};

}  // namespace
}  // namespace ringpipe
