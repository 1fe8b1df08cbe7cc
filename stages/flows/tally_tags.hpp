// Says what each of a flow's tallies counts, and hands out the tags under which rules keep theirs.
#pragma once

#include <bitset>

#include "config/limits.hpp"
#include "stages/base/drop_reason.hpp"
#include "stages/base/shared_state.hpp"
#include "stages/flows/tallies.hpp"

namespace ringpipe {

// A side is 0 for what the flow's `src` sent, and 1 for `dst`.
namespace tally_tag {
inline constexpr std::size_t per_losing_port = 2 * drop_reasons.size();

// A record takes the tallies before `first_shed`.
inline constexpr Tallies::Tag truncated = 1;
inline constexpr Tallies::Tag repeated_duplicates = 2;  // which a second rule has dropped too
inline constexpr Tallies::Tag duplicate_bytes = 3;      // and the next, by side
inline constexpr Tallies::Tag first_dropped = 5;
inline constexpr Tallies::Tag first_sent = first_dropped + 2 * drop_reasons.size();
inline constexpr Tallies::Tag first_lost = first_sent + config::limits::ports;
inline constexpr Tallies::Tag first_shed = first_lost + config::limits::ports * per_losing_port;
inline constexpr Tallies::Tag first_notice = first_shed + config::limits::ports;
inline constexpr Tallies::Tag first_pin = first_notice + config::limits::ports;
inline constexpr Tallies::Tag first_cutoff = first_pin + config::limits::rules;
inline constexpr Tallies::Tag per_cutoff = 5;
inline constexpr Tallies::Tag end = 0xffff;

constexpr Tallies::Tag dropped(std::size_t reason, std::size_t side) {
  return first_dropped + 2 * reason + side;
}
// It counts what the rules sent, of which some may then be lost.
constexpr Tallies::Tag sent(std::size_t port) { return first_sent + port; }
constexpr Tallies::Tag lost(std::size_t port, std::size_t reason, std::size_t side) {
  return first_lost + port * per_losing_port + 2 * reason + side;
}

// For a drop's tag, or that of duplicates' bytes. Others stay as they are.
constexpr Tallies::Tag of_other_side(Tallies::Tag tag) {
  return tag >= duplicate_bytes && tag < first_sent
             ? ((tag - duplicate_bytes) ^ 1) + duplicate_bytes
             : tag;
}

// The output that a tally is about, as a set, which is empty for the other kinds.
constexpr config::PortSet output_of(Tallies::Tag tag) {
  if (tag < first_sent || tag >= first_pin) return 0;
  if (tag >= first_shed) return config::port_bit((tag - first_shed) % config::limits::ports);
  return config::port_bit(tag < first_lost ? tag - first_sent
                                           : (tag - first_lost) / per_losing_port);
}
}  // namespace tally_tag

using TagSet = std::bitset<tally_tag::end>;

// The tags that are in use. For the control thread, and the one that prepares a reload.
class TagRegistry {
 public:
  static std::shared_ptr<TagRegistry> of(SharedState& state) {
    return state.get<TagRegistry>("tally tags");
  }

  // The tags whose rules have gone since the last call. Flows must forget them, or they would pile
  // up until no flow has room for a new count.
  TagSet take_released() {
    const std::scoped_lock lock{mutex_};
    return std::exchange(released_, {});
  }

 private:
  friend class TagLease;

  struct Range {
    Tallies::Tag first, step;
    std::size_t size, next = 0;
  };

  // Tags go round, so one that was just released is the last to come again. If all are in use,
  // two rules share some, which matters only to a flow that meets both.
  Tallies::Tag acquire(Range& range) {
    const std::scoped_lock lock{mutex_};
    Tallies::Tag tag = 0;
    for (std::size_t tries = 0; tries < range.size && (tag == 0 || users_[tag] != 0); ++tries)
      tag = range.first + range.step * (range.next++ % range.size);
    ++users_[tag];
    return tag;
  }

  void release(Tallies::Tag first, const Range& range) {
    const std::scoped_lock lock{mutex_};
    if (--users_[first] != 0) return;
    for (std::size_t i = 0; i < range.step; ++i) released_[first + i] = true;
  }

  std::mutex mutex_;
  Range pins_{tally_tag::first_pin, 1, config::limits::rules};
  Range cutoffs_{tally_tag::first_cutoff, tally_tag::per_cutoff,
                 (tally_tag::end - tally_tag::first_cutoff) / tally_tag::per_cutoff};
  std::vector<std::uint32_t> users_ = std::vector<std::uint32_t>(tally_tag::end);
  TagSet released_;
};

// The tags of one `cutoff`, or of one `balance` that cannot use a flow's own pin.
class TagLease {
  std::shared_ptr<TagRegistry> registry_;
  TagRegistry::Range& range_;

 public:
  enum class Kind { pin, cutoff };

  TagLease(SharedState& state, Kind kind)
      : registry_(TagRegistry::of(state)),
        range_(kind == Kind::pin ? registry_->pins_ : registry_->cutoffs_),
        first(registry_->acquire(range_)) {}
  TagLease(const TagLease&) = delete;
  TagLease& operator=(const TagLease&) = delete;
  ~TagLease() { registry_->release(first, range_); }

  const Tallies::Tag first;
};

}  // namespace ringpipe
