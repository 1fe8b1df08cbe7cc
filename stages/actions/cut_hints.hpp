// The directions of flows that `cutoff` has lately dropped packets of. It only says whose frames
// are worth judging early, so it may forget one or mistake it for another.
#pragma once

#include <array>

#include "stages/packet/flow_hash.hpp"

namespace ringpipe {

class CutHints {
 public:
  // `flow_hash` is the hash_flow of `key`.
  static std::uint64_t of(const FlowKey& key, std::uint64_t flow_hash) {
    return key.is_descending() ? ~flow_hash : flow_hash;
  }

  void add(const FlowKey& key) {
    const std::uint64_t hint = of(key, hash_flow(key));
    tags_[hint % tags_.size()] = tag_of(hint);
  }
  [[nodiscard]] bool has(std::uint64_t hint) const {
    return tags_[hint % tags_.size()] == tag_of(hint);
  }
  void erase(std::uint64_t hint) { tags_[hint % tags_.size()] = 0; }
  void clear() { tags_.fill(0); }

 private:
  static std::uint16_t tag_of(std::uint64_t hint) { return hint >> 48 | 1; }

  std::array<std::uint16_t, 16384> tags_{};
};

}  // namespace ringpipe
