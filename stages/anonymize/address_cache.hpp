// Remembers what recent addresses became, since Crypto-PAn takes a block of AES for each bit. It is
// for one thread.
#pragma once

#include <tuple>

#include "stages/anonymize/address_map.hpp"

namespace ringpipe::anonymize {

// An address's bytes as a little-endian number, so that it stays in registers. The size says
// whether it is an IPv4, a MAC or an IPv6 address.
template <std::size_t Size>
using Packed =
    std::conditional_t<Size == 4, std::uint32_t,
                       std::conditional_t<Size == 6, std::uint64_t, config::AddressNumber>>;

// Six bytes copied into a number would be written in pieces and read whole, which stalls.
template <std::size_t Size>
Packed<Size> load_address(const std::uint8_t* at) {
  if constexpr (Size == 6) {
    return load<std::uint32_t>(at) | std::uint64_t{load<std::uint16_t>(at + 4)} << 32;
  } else {
    return load<Packed<Size>>(at);
  }
}

template <std::size_t Size>
void store_address(std::uint8_t* at, Packed<Size> address) {
  if constexpr (Size == 6) {
    store<std::uint32_t>(at, address);
    store<std::uint16_t>(at + 4, address >> 32);
  } else {
    store(at, address);
  }
}

inline constexpr std::size_t address_table_bytes = 512 << 10;

template <std::size_t Size>
struct AddressTable {
  // An unused entry is right as it is, since the unspecified address stays all zeros.
  struct Entry {
    Packed<Size> real = 0, made = 0;
  };
  static constexpr std::size_t count = address_table_bytes / sizeof(Entry);

  Entry& entry_of(Packed<Size> address) {
    constexpr std::uint64_t golden_ratio = 0x9e3779b97f4a7c15;
    auto folded = static_cast<std::uint64_t>(address);
    if constexpr (Size == 16) {
      folded = folded * golden_ratio + static_cast<std::uint64_t>(address >> 64);
      folded ^= folded >> 32;
    }
    return entries[folded * golden_ratio >> (64 - std::countr_zero(count))];
  }

  std::vector<Entry> entries = std::vector<Entry>(count);
};

class AddressCache {
 public:
  static constexpr std::size_t memory = 3 * address_table_bytes;

  explicit AddressCache(AddressMap map) : map_(std::move(map)) {}

  template <std::size_t Size>
  Packed<Size> replacement_for(Packed<Size> real) {
    auto& entry = std::get<AddressTable<Size>>(tables_).entry_of(real);
    if (entry.real != real) [[unlikely]]
      entry = {real, compute<Size>(real)};
    return entry.made;
  }

  [[nodiscard]] const AddressMap& map() const { return map_; }

 private:
  template <std::size_t Size>
  [[nodiscard, gnu::noinline]] Packed<Size> compute(Packed<Size> real) const {
    config::Address address{};
    store_address<Size>(address.data(), real);
    if constexpr (Size == sizeof(wire::Mac)) {
      return load_address<Size>(map_.mac(load<wire::Mac>(address.data())).data());
    } else {
      return load_address<Size>(
          map_.ip(address, Size == 4 ? config::Family::ipv4 : config::Family::ipv6).data());
    }
  }

  AddressMap map_;
  std::tuple<AddressTable<4>, AddressTable<6>, AddressTable<16>> tables_;
};

}  // namespace ringpipe::anonymize
