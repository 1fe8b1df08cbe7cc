// Crypto-PAn, from "Prefix-Preserving IP Address Anonymization" by Xu, Fan, Ammar and Moon. Each
// bit of an address is flipped, or not, by a keyed function of the bits before it. So two addresses
// that share a prefix become two that share a prefix of the same length.
#pragma once

#include <nettle/aes.h>

#include "config/address.hpp"
#include "stages/anonymize/key.hpp"

namespace ringpipe::anonymize {

class CryptoPan {
 public:
  explicit CryptoPan(const Key& key);

  // Both change the first `bits` of the address, a multiple of 8, and leave the rest.
  [[nodiscard]] config::Address anonymize(config::Address address, unsigned bits) const;
  [[nodiscard]] config::Address reverse(config::Address address, unsigned bits) const;

 private:
  using Block = config::Address;

  [[nodiscard]] Block padded_prefix(const config::Address& address, unsigned length) const;

  aes128_ctx cipher_{};
  Block pad_{};
};

}  // namespace ringpipe::anonymize
