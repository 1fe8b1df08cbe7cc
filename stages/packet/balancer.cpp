#include "stages/packet/balancer.hpp"

#include <algorithm>
#include <array>
#include <bit>

#include "stages/packet/flow_hash.hpp"

namespace ringpipe {
namespace {

constexpr unsigned fraction_bits = 24;

// log2(1 + i/256), a bit at a time by squaring.
constexpr std::array<std::uint32_t, 257> logarithms = [] {
  std::array<std::uint32_t, 257> table{};
  for (std::uint64_t i = 0; i < 256; ++i) {
    std::uint64_t value = (256 + i) << 22;
    for (unsigned bit = 0; bit < fraction_bits; ++bit) {
      value = value * value >> 30;
      const auto doubled = static_cast<std::uint32_t>(value >> 31);
      table[i] = table[i] * 2 + doubled;
      value >>= doubled;
    }
  }
  table[256] = 1U << fraction_bits;
  return table;
}();

// -log2 of a uniform number is exponentially distributed, and among such lots divided by weights
// each is the least in proportion to its weight.
std::uint64_t exponential_lot(std::uint64_t uniform) {
  const int zeros = std::countl_zero(uniform | 1);
  const std::uint64_t mantissa = (uniform << zeros) >> 39 & 0xffffff;
  const std::uint64_t low = logarithms[mantissa >> 16];
  const std::uint64_t high = logarithms[(mantissa >> 16) + 1];
  return (std::uint64_t{1} << fraction_bits) * (zeros + 1) - low -
         ((high - low) * (mantissa & 0xffff) >> 16);
}

}  // namespace

Balancer::Balancer(const std::vector<Member>& members, bool tabulate) {
  for (const Member& member : members) {
    candidates_.push_back({hash_name(member.name), member.weight, member.id});
    ids_ |= std::uint64_t{1} << member.id;
  }
  // So that a tie does not depend on the order in the file.
  std::sort(candidates_.begin(), candidates_.end(),
            [](const Candidate& left, const Candidate& right) { return left.seed < right.seed; });
  for (std::size_t bucket = 0; tabulate && bucket < std::size_t{1} << bucket_bits; ++bucket) {
    table_.push_back(draw(bucket, 0));
  }
}

std::uint8_t Balancer::draw(std::size_t bucket, std::uint64_t down) const {
  std::uint8_t winner = 0;
  std::uint64_t best_lot = 1;
  std::uint64_t best_weight = 0;
  for (const Candidate& candidate : candidates_) {
    if ((down >> candidate.id & 1) != 0) continue;
    const std::uint64_t lot = exponential_lot(mix(candidate.seed + bucket * 0x9e3779b97f4a7c15));
    if (lot * best_weight >= best_lot * candidate.weight) continue;
    winner = candidate.id;
    best_lot = lot;
    best_weight = candidate.weight;
  }
  return winner;
}

}  // namespace ringpipe
