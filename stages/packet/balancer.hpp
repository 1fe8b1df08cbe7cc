// Weighted rendezvous hashing: each flow goes to the member that draws the best lot for it. A lot
// depends only on the flow and the member's name, so taking a member away moves no other's flows.
// All arithmetic is on integers, so every machine agrees.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

namespace ringpipe {

class Balancer {
 public:
  struct Member {
    std::string name;
    std::uint32_t weight;
    std::uint8_t id;  // below 64
  };

  // With `tabulate` the draws are made now, into 64 KB, and a choice is one load.
  Balancer(const std::vector<Member>& members, bool tabulate);

  // The id for a flow's hash. Members with a bit in `down` are passed over, unless all are.
  [[nodiscard]] std::uint8_t choose(std::uint64_t hash, std::uint64_t down = 0) const {
    const std::size_t bucket = hash >> (64 - bucket_bits);
    if (!table_.empty() && (down >> table_[bucket] & 1) == 0) return table_[bucket];
    return draw(bucket, (ids_ & ~down) == 0 ? 0 : down);
  }

 private:
  static constexpr unsigned bucket_bits = 16;
  struct Candidate {
    std::uint64_t seed;
    std::uint64_t weight;
    std::uint8_t id;
  };

  [[nodiscard]] std::uint8_t draw(std::size_t bucket, std::uint64_t down) const;

  std::vector<Candidate> candidates_;
  std::uint64_t ids_ = 0;
  std::vector<std::uint8_t> table_;
};

}  // namespace ringpipe
