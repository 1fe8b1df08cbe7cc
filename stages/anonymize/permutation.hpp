// A keyed permutation of short numbers, for what has no prefixes worth keeping: a Feistel network
// whose round function is AES.
#pragma once

#include <nettle/aes.h>
#include <nettle/sha2.h>

#include "stages/anonymize/key.hpp"
#include "stages/packet/bytes.hpp"

namespace ringpipe::anonymize {

class Permutation {
 public:
  // Each width and tweak is a permutation of its own. The width is even, and at most 64.
  struct Domain {
    std::uint8_t bits = 0, tweak = 0;
  };

  // AES gets a hash of the key, so nothing here tells of the blocks that Crypto-PAn encrypts.
  explicit Permutation(const Key& key) {
    sha256_ctx hash{};
    std::array<std::uint8_t, AES128_KEY_SIZE> derived{};
    sha256_init(&hash);
    sha256_update(&hash, key.size(), key.data());
    sha256_digest(&hash, derived.size(), derived.data());
    aes128_set_encrypt_key(&cipher_, derived.data());
  }

  [[nodiscard]] std::uint64_t forward(std::uint64_t value, Domain domain) const {
    for (std::uint8_t round = 0; round < rounds; ++round) value = mix(value, domain, round);
    return value;
  }
  [[nodiscard]] std::uint64_t reverse(std::uint64_t value, Domain domain) const {
    for (std::uint8_t round = rounds; round-- > 0;) value = mix(value, domain, round);
    return value;
  }

 private:
  static constexpr std::uint8_t rounds = 10;

  // A round changes one half by a function of the other, so it is its own inverse.
  [[nodiscard]] std::uint64_t mix(std::uint64_t value, Domain domain, std::uint8_t round) const {
    const unsigned half = domain.bits / 2, source = round % 2 == 0 ? 0 : half;
    const std::uint64_t mask = (std::uint64_t{1} << half) - 1;
    std::array<std::uint8_t, AES_BLOCK_SIZE> block{domain.bits, domain.tweak, round};
    store(&block[8], value >> source & mask);
    aes128_encrypt(&cipher_, block.size(), block.data(), block.data());
    return value ^ (load<std::uint64_t>(block.data()) & mask) << (half - source);
  }

  aes128_ctx cipher_{};
};

}  // namespace ringpipe::anonymize
