// What each IP and MAC address becomes under a key. It has no state, so any thread may ask.
#pragma once

#include <vector>

#include "stages/anonymize/crypto_pan.hpp"
#include "stages/anonymize/permutation.hpp"
#include "stages/packet/wire.hpp"

namespace ringpipe::anonymize {

class AddressMap {
 public:
  // Unless `only` is empty, IP addresses outside it stay as they are.
  explicit AddressMap(const Key& key, std::vector<config::Prefix> only = {})
      : crypto_pan_(key), permutation_(key), only_(std::move(only)) {}

  [[nodiscard]] config::Address ip(const config::Address& address, config::Family family) const;
  [[nodiscard]] wire::Mac mac(const wire::Mac& address) const;
  // Hides a number that was derived from addresses, as a Community ID is.
  [[nodiscard]] std::uint64_t digest(std::uint64_t value) const {
    return permutation_.forward(value, {.bits = 64});
  }

  // Every address that becomes this one, the likeliest first. There may be none, or two.
  [[nodiscard]] std::vector<config::Address> ip_origins(const config::Address& address,
                                                        config::Family family) const;
  [[nodiscard]] std::vector<wire::Mac> mac_origins(const wire::Mac& address) const;

 private:
  enum class Way { forward, reverse };

  [[nodiscard]] config::Address ipv6_group(config::Address group, Way way) const;
  [[nodiscard]] config::Address with_embedded_replaced(config::Address address) const;
  void permute_solicited_node(MutableBytes last_three, Way way) const;
  [[nodiscard]] wire::Mac permute_mac(wire::Mac address, bool is_local, Way way) const;

  CryptoPan crypto_pan_;
  Permutation permutation_;
  std::vector<config::Prefix> only_;
};

}  // namespace ringpipe::anonymize
