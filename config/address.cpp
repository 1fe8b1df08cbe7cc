#include "config/address.hpp"

#include <algorithm>
#include <bit>
#include <stdexcept>
#include <utility>

#include <arpa/inet.h>

#include <fmt/core.h>

#include "config/problem.hpp"
#include "config/text.hpp"

namespace ringpipe::config {
namespace {

Address from_number(AddressNumber number) {
  Address address{};
  for (auto byte = address.rbegin(); byte != address.rend(); ++byte, number >>= 8) {
    *byte = static_cast<std::uint8_t>(number);
  }
  return address;
}

Prefix address_or_throw(std::string_view text) {
  if (const std::optional<Prefix> address = parse_address(text)) return *address;
  throw std::invalid_argument(quote(text) + " is not an IPv4 or IPv6 address");
}

void append_range(Prefix first, Prefix last, std::vector<Prefix>& prefixes) {
  AddressNumber low = to_number(first.address);
  const AddressNumber high = to_number(last.address) | host_bits(last.length);
  if (first.family != last.family || low > high) {
    throw std::invalid_argument("a range must go from a lower to a higher address of one family");
  }
  for (;; ++low) {
    std::uint8_t length = 0;
    while ((low & host_bits(length)) != 0 || (low | host_bits(length)) > high) ++length;
    prefixes.push_back({from_number(low), first.family, length});
    low |= host_bits(length);
    if (low == high) return;
  }
}

}  // namespace

AddressNumber to_number(const Address& address) {
  AddressNumber number = 0;
  for (const std::uint8_t byte : address) number = number << 8 | byte;
  return number;
}

std::string to_text(const Address& address, Family family) {
  std::array<char, INET6_ADDRSTRLEN> text{};
  return inet_ntop(family == Family::ipv4 ? AF_INET : AF_INET6, address.data(), text.data(),
                   text.size());
}

std::optional<Prefix> parse_address(std::string_view text) {
  const std::string terminated{trim(text)};
  if (terminated.find('\0') != std::string::npos) return std::nullopt;
  Address address{};
  if (inet_pton(AF_INET, terminated.c_str(), &address) == 1) return {{address, Family::ipv4, 32}};
  if (inet_pton(AF_INET6, terminated.c_str(), &address) == 1) return {{address, Family::ipv6, 128}};
  return std::nullopt;
}

std::optional<unsigned> netmask_length(std::string_view text) {
  const std::optional<Prefix> mask = parse_address(text);
  if (!mask || mask->family != Family::ipv4) return std::nullopt;
  const auto bits = static_cast<std::uint32_t>(to_number(mask->address) >> 96);
  const auto length = static_cast<unsigned>(std::countl_one(bits));
  return std::cmp_equal(std::popcount(bits), length) ? std::optional{length} : std::nullopt;
}

void parse_prefixes(std::string_view text, std::vector<Prefix>& prefixes) {
  if (const std::size_t dash = text.find('-'); dash != std::string_view::npos) {
    const std::optional<Prefix> first = parse_address(text.substr(0, dash));
    if (first) return append_range(*first, address_or_throw(text.substr(dash + 1)), prefixes);
  }
  const std::size_t slash = text.find('/');
  Prefix prefix = address_or_throw(text.substr(0, slash));
  if (slash != std::string_view::npos) {
    std::optional<std::uint64_t> length = parse_integer(text.substr(slash + 1));
    if (!length && prefix.family == Family::ipv4) length = netmask_length(text.substr(slash + 1));
    if (!length || *length > prefix.length) {
      throw std::invalid_argument(fmt::format("prefix {} needs a length from 0 to {}, or a netmask",
                                              quote(text), prefix.length));
    }
    prefix.length = static_cast<std::uint8_t>(*length);
    const Address network = from_number(to_number(prefix.address) & ~host_bits(prefix.length));
    if (network != prefix.address) {
      throw std::invalid_argument(
          fmt::format("prefix {} has bits set past its length; did you mean {}/{}?", quote(text),
                      to_text(network, prefix.family), prefix.length));
    }
  }
  prefixes.push_back(prefix);
}

}  // namespace ringpipe::config
