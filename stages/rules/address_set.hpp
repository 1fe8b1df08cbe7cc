// Prefixes of both families, merged into sorted intervals. A million cost a few steps a look-up.
#pragma once

#include <vector>

#include "config/address.hpp"

namespace ringpipe {

class AddressSet {
 public:
  explicit AddressSet(const std::vector<config::Prefix>& prefixes);

  [[nodiscard]] bool contains(const config::Address& address, config::Family family) const;

 private:
  template <typename Number>
  struct Intervals {
    std::vector<std::pair<Number, Number>> sorted;
    // For a long list: the first interval that reaches each value of the top 16 bits.
    std::vector<std::uint32_t> index;

    void seal();
    [[nodiscard]] bool contains(Number number) const;
  };

  Intervals<std::uint32_t> ipv4_;
  Intervals<config::AddressNumber> ipv6_;
};

}  // namespace ringpipe
