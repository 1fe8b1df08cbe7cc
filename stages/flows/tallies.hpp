// The counts that differ from flow to flow: what each output got and lost, drops, what each
// `cutoff` has passed, and further pins. A flow has room for four, and takes blocks from here for
// more.
#pragma once

#include <algorithm>
#include <array>
#include <span>
#include <utility>

#include "stages/base/huge_memory.hpp"

namespace ringpipe {

class Tallies {
 public:
  using Tag = std::uint16_t;    // says what is counted; neither 0 nor the highest
  using Tally = std::uint64_t;  // the tag, and a count of 48 bits below it
  using Own = std::array<Tally, 4>;

  static constexpr Tag tag_of(Tally tally) { return tally >> 48; }
  static constexpr Tally zero_of(Tag tag) { return Tally{tag} << 48; }
  static constexpr std::uint64_t count_of(Tally tally) { return tally & ((Tally{1} << 48) - 1); }
  static void set_count(Tally& tally, std::uint64_t count) { tally += count - count_of(tally); }
  static constexpr std::size_t bytes_for(std::size_t flows) {
    return blocks_for(flows) * sizeof(Block);
  }

  explicit Tallies(std::size_t flows) : size_(blocks_for(flows)), blocks_(size_) {}

  // Starts it at zero if it is new. Null if there is no room. The next new one may move it.
  Tally* find(Own& own, Tag tag) {
    for (std::span<Tally> tallies = own;; tallies = blocks_[count_of(tallies.back())]) {
      for (Tally& tally : tallies) {
        if (tally == 0) tally = zero_of(tag);
        if (tag_of(tally) == tag) return &tally;
      }
      if (tag_of(tallies.back()) != link && !extend(tallies.back())) return nullptr;
    }
  }

  template <typename Visit>
  void each(const Own& own, Visit visit) const {
    for (std::span<const Tally> tallies = own;; tallies = blocks_[count_of(tallies.back())]) {
      for (const Tally tally : tallies) {
        if (tally != 0 && tag_of(tally) != link) visit(tag_of(tally), count_of(tally));
      }
      if (tag_of(tallies.back()) != link) return;
    }
  }

  // Each block is freed before what stays of it is put back, so that needs no further room.
  template <typename IsDead>
  void erase_if(Own& own, IsDead is_dead) {
    bool has_dead = false;
    each(own, [&](Tag tag, std::uint64_t /*count*/) { has_dead = has_dead || is_dead(tag); });
    if (!has_dead) return;
    Block rest = own;
    own = {};
    for (;;) {
      for (const Tally tally : rest) {
        if (tally != 0 && tag_of(tally) != link && !is_dead(tag_of(tally)))
          *find(own, tag_of(tally)) = tally;
      }
      if (tag_of(rest.back()) != link) return;
      const std::size_t block = count_of(rest.back());
      rest = blocks_[block];
      blocks_[block].front() = std::exchange(free_, block);
    }
  }

  void release(const Own& own) {
    for (Tally last = own.back(); tag_of(last) == link;) {
      const std::size_t block = count_of(last);
      last = blocks_[block].back();
      blocks_[block].front() = std::exchange(free_, block);
    }
  }

 private:
  using Block = std::array<Tally, 4>;
  static constexpr Tag link = 0xffff;  // in the last place: its count is the next block

  static constexpr std::size_t blocks_for(std::size_t flows) {
    return std::max<std::size_t>(flows, std::min<std::size_t>(4 * flows + 4, 1 << 16));
  }

  bool extend(Tally& last) {
    if (free_ == 0 && used_ + 1 == size_) return false;
    const std::size_t block = free_ != 0 ? std::exchange(free_, blocks_[free_].front()) : ++used_;
    blocks_[block] = {last};
    last = zero_of(link) | block;
    return true;
  }

  std::size_t size_;
  ZeroedArray<Block> blocks_;
  std::size_t used_ = 0;
  std::size_t free_ = 0;
};

}  // namespace ringpipe
