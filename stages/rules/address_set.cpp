#include "stages/rules/address_set.hpp"

#include <algorithm>

#include "stages/packet/bytes.hpp"

namespace ringpipe {
namespace {

constexpr std::size_t index_bits = 16;
constexpr std::size_t worth_an_index = 4096;

template <typename Number>
std::size_t top_bits(Number number) {
  return static_cast<std::size_t>(number >> (8 * sizeof number - index_bits));
}

}  // namespace

template <typename Number>
void AddressSet::Intervals<Number>::seal() {
  std::sort(sorted.begin(), sorted.end());
  std::size_t kept = 0;
  for (const auto& interval : sorted) {
    if (kept != 0 && interval.first <= sorted[kept - 1].second) {
      sorted[kept - 1].second = std::max(sorted[kept - 1].second, interval.second);
    } else {
      sorted[kept++] = interval;
    }
  }
  sorted.resize(kept);
  sorted.shrink_to_fit();
  if (kept < worth_an_index) return;
  for (std::size_t top = 0, at = 0; top <= std::size_t{1} << index_bits; ++top) {
    while (at < kept && top_bits(sorted[at].second) < top) ++at;
    index.push_back(at);
  }
}

template <typename Number>
bool AddressSet::Intervals<Number>::contains(Number number) const {
  auto first = sorted.begin();
  auto last = sorted.end();
  if (!index.empty()) {
    last = first + index[top_bits(number) + 1];
    first += index[top_bits(number)];
  }
  const auto found = std::partition_point(
      first, last, [&](const auto& interval) { return interval.second < number; });
  return found != sorted.end() && found->first <= number;
}

AddressSet::AddressSet(const std::vector<config::Prefix>& prefixes) {
  for (const config::Prefix& prefix : prefixes) {
    const config::AddressNumber low = config::to_number(prefix.address);
    const config::AddressNumber high = low | config::host_bits(prefix.length);
    if (prefix.family == config::Family::ipv4) {
      ipv4_.sorted.emplace_back(low >> 96, high >> 96);
    } else {
      ipv6_.sorted.emplace_back(low, high);
    }
  }
  ipv4_.seal();
  ipv6_.seal();
}

bool AddressSet::contains(const config::Address& address, config::Family family) const {
  if (family == config::Family::ipv4) return ipv4_.contains(load_be32(address.data()));
  const config::AddressNumber high = __builtin_bswap64(load<std::uint64_t>(address.data()));
  return family == config::Family::ipv6 &&
         ipv6_.contains(high << 64 | __builtin_bswap64(load<std::uint64_t>(&address[8])));
}

}  // namespace ringpipe
