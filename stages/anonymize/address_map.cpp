#include "stages/anonymize/address_map.hpp"

#include <algorithm>

namespace ringpipe::anonymize {
namespace {

using config::Address, config::Family;
using wire::Mac;

constexpr std::uint8_t group_bit = 1, local_bit = 2;

bool has_bytes(Bytes address, std::size_t at, std::initializer_list<std::uint8_t> bytes) {
  return std::equal(bytes.begin(), bytes.end(), &address[at]);
}

bool has_zeros(Bytes bytes) {
  return std::ranges::all_of(bytes, [](std::uint8_t byte) { return byte == 0; });
}

unsigned bits_of(Family family) { return family == Family::ipv4 ? 32 : 128; }

// Unspecified, loopback, broadcast and IPv4's groups mean the same in every network.
bool names_no_host(const Address& address, Family family) {
  if (family == Family::ipv6) return has_zeros(Bytes{address}.first(15)) && address[15] <= 1;
  const std::uint32_t number = load_be32(address.data());
  return number == 0 || number == ~0U || address[0] == 127 || address[0] >> 4 == 0xe;
}

// These are so common that they are likelier to be themselves than the result of another.
bool is_well_known(const Address& address, Family family) {
  if (family == Family::ipv6) return names_no_host(address, family) || address[1] == 2;
  const std::uint32_t number = load_be32(address.data());
  return number == 0 || number == ~0U || number == 0x7f000001 || number >> 9 == 0xe0000000 >> 9 ||
         number >> 8 == 0xefffff;
}

bool is_solicited_node(const Mac& address) { return has_bytes(address, 0, {0x33, 0x33, 0xff}); }

// Unspecified, broadcast, and the groups of IP, of bridges and of Cisco's protocols.
bool names_no_station(const Mac& address) {
  return has_zeros(address) || has_bytes(address, 0, {0xff, 0xff, 0xff, 0xff, 0xff, 0xff}) ||
         has_bytes(address, 0, {0x01, 0x00, 0x5e}) || has_bytes(address, 0, {0x33, 0x33}) ||
         has_bytes(address, 0, {0x01, 0x80, 0xc2, 0, 0}) ||
         has_bytes(address, 0, {0x01, 0x00, 0x0c, 0xcc, 0xcc});
}

std::uint64_t number_of(Bytes bytes) {
  std::uint64_t number = 0;
  for (const std::uint8_t byte : bytes) number = number << 8 | byte;
  return number;
}

void put_number(MutableBytes bytes, std::uint64_t number) {
  for (std::size_t i = bytes.size(); i-- > 0; number >>= 8) bytes[i] = number & 0xff;
}

}  // namespace

Address AddressMap::ip(const Address& address, Family family) const {
  if (names_no_host(address, family)) return address;
  if (family == Family::ipv6 && address[0] == 0xff) return ipv6_group(address, Way::forward);
  const auto covers = [&](const config::Prefix& prefix) {
    return config::contains(prefix, {address, family});
  };
  if (only_.empty() || std::ranges::any_of(only_, covers))
    return crypto_pan_.anonymize(address, bits_of(family));
  return family == Family::ipv6 ? with_embedded_replaced(address) : address;
}

// A solicited-node group holds the end of a host's address, and a group of RFC 3306 its network's
// prefix. Other groups name nobody.
Address AddressMap::ipv6_group(Address group, Way way) const {
  constexpr std::uint8_t holds_prefix = 0x20;
  const MutableBytes prefix = MutableBytes{group}.subspan(4, 8);
  if (has_zeros(prefix.first(7)) && has_bytes(group, 11, {0x01, 0xff})) {
    permute_solicited_node(MutableBytes{group}.last(3), way);
  } else if ((group[1] & holds_prefix) != 0 && !has_zeros(prefix)) {
    Address network{};
    std::ranges::copy(prefix, network.begin());
    network =
        way == Way::forward ? crypto_pan_.anonymize(network, 64) : crypto_pan_.reverse(network, 64);
    std::copy_n(network.begin(), prefix.size(), prefix.begin());
  }
  return group;
}

// An IPv6 address outside `only` may hold a MAC address, or an IPv4 address that is inside it.
Address AddressMap::with_embedded_replaced(Address address) const {
  const auto replace_ipv4 = [&](std::size_t at, std::uint32_t inversion) {
    Address inner{};
    store(inner.data(), load<std::uint32_t>(&address[at]) ^ inversion);
    store(&address[at], load<std::uint32_t>(ip(inner, Family::ipv4).data()) ^ inversion);
  };
  const bool is_6to4 = has_bytes(address, 0, {0x20, 0x02});
  const bool is_teredo = has_bytes(address, 0, {0x20, 0x01, 0, 0});
  const bool is_nat64 = has_bytes(address, 0, {0, 0x64, 0xff, 0x9b});
  const bool is_isatap = has_bytes(address, 9, {0, 0x5e, 0xfe});
  const bool is_mapped = has_zeros(Bytes{address}.first(8));
  const bool repeats_6to4 = is_6to4 && std::equal(&address[2], &address[6], &address[12]);
  if (is_6to4) replace_ipv4(2, 0);
  if (is_teredo) {
    replace_ipv4(4, 0);
    replace_ipv4(12, ~0U);
  } else if (is_nat64 || is_isatap || is_mapped || repeats_6to4) {
    replace_ipv4(12, 0);
  } else if (has_bytes(address, 11, {0xff, 0xfe})) {
    // A modified EUI-64 has the two halves of a MAC address around these bytes (RFC 4291).
    address[8] ^= local_bit;
    const Mac made =
        mac({address[8], address[9], address[10], address[13], address[14], address[15]});
    std::copy_n(made.data(), 3, &address[8]);
    std::copy_n(&made[3], 3, &address[13]);
    address[8] ^= local_bit;
  }
  return address;
}

// A group and its MAC address end in the same bytes, and still do afterwards.
void AddressMap::permute_solicited_node(MutableBytes last_three, Way way) const {
  const std::uint64_t number = number_of(last_three);
  put_number(last_three, way == Way::forward ? permutation_.forward(number, {.bits = 24})
                                             : permutation_.reverse(number, {.bits = 24}));
}

// Permutes all but the two flags. The real address's flags are the tweak, since a device often has
// two addresses that differ only in the local bit.
Mac AddressMap::permute_mac(Mac address, bool is_local, Way way) const {
  constexpr unsigned tail_bits = 40;
  const MutableBytes tail = MutableBytes{address}.last(5);
  const std::uint8_t group = address[0] & group_bit;
  const auto flags = static_cast<std::uint8_t>(group | (is_local ? local_bit : 0));
  const Permutation::Domain domain{.bits = 46, .tweak = flags};
  std::uint64_t number = std::uint64_t{address[0]} >> 2 << tail_bits | number_of(tail);
  number = way == Way::forward ? permutation_.forward(number, domain)
                               : permutation_.reverse(number, domain);
  put_number(tail, number);
  address[0] = number >> tail_bits << 2 | (way == Way::forward ? group | local_bit : flags);
  return address;
}

Mac AddressMap::mac(const Mac& address) const {
  if (!names_no_station(address))
    return permute_mac(address, (address[0] & local_bit) != 0, Way::forward);
  Mac group = address;
  if (is_solicited_node(group)) permute_solicited_node(MutableBytes{group}.last(3), Way::forward);
  return group;
}

std::vector<Address> AddressMap::ip_origins(const Address& address, Family family) const {
  const bool is_group = family == Family::ipv6 && address[0] == 0xff;
  std::vector<Address> origins{crypto_pan_.reverse(address, bits_of(family))};
  const Address itself = is_group ? ipv6_group(address, Way::reverse) : address;
  if (itself != origins.front())
    origins.insert(is_well_known(address, family) ? origins.begin() : origins.end(), itself);
  std::erase_if(origins, [&](const Address& origin) { return ip(origin, family) != address; });
  return origins;
}

std::vector<Mac> AddressMap::mac_origins(const Mac& address) const {
  if (names_no_station(address)) {
    Mac group = address;
    if (is_solicited_node(group)) permute_solicited_node(MutableBytes{group}.last(3), Way::reverse);
    return {group};
  }
  if ((address[0] & local_bit) == 0) return {};
  return {permute_mac(address, false, Way::reverse), permute_mac(address, true, Way::reverse)};
}

}  // namespace ringpipe::anonymize
