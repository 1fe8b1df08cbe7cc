// Hashes that are the same in both directions of a flow. Nodes that share sensors rely on getting
// the same values as each other, so no release may change them.
#pragma once

#include <string_view>

#include "stages/packet/headers.hpp"

namespace ringpipe {

// The SplitMix64 finaliser: a bijection in which every input bit reaches every output bit.
constexpr std::uint64_t mix(std::uint64_t value) {
  value = (value ^ (value >> 30)) * 0xbf58476d1ce4e5b9;
  value = (value ^ (value >> 27)) * 0x94d049bb133111eb;
  return value ^ (value >> 31);
}

// The two halves of their product, combined: a quick hash of two words, if each hides a secret.
inline std::uint64_t multiply_and_fold(std::uint64_t left, std::uint64_t right) {
  const config::AddressNumber product = config::AddressNumber{left} * right;
  return static_cast<std::uint64_t>(product) ^ static_cast<std::uint64_t>(product >> 64);
}

// Hashes one end of a flow: the two words of its address, and its port.
constexpr std::uint64_t hash_endpoint(std::uint64_t head, std::uint64_t tail, std::uint64_t port) {
  return mix(head + std::rotl(tail * 0x9e3779b97f4a7c15, 29) + port * 0xd6e8feb86659fd93);
}

inline std::uint64_t hash_endpoint(const config::Address& address, std::uint64_t port) {
  return hash_endpoint(load<std::uint64_t>(address.data()), load<std::uint64_t>(&address[8]), port);
}

inline std::uint64_t hash_addresses(const FlowKey& flow) {
  return mix(hash_endpoint(flow.src, 0) + hash_endpoint(flow.dst, 0));
}

inline std::uint64_t hash_flow(const FlowKey& flow) {
  return mix(hash_endpoint(flow.src, flow.src_port.value()) +
             hash_endpoint(flow.dst, flow.dst_port.value()) + flow.proto);
}

inline std::uint64_t hash_conversation(const FlowKey& flow, bool by_addresses) {
  return by_addresses ? hash_addresses(flow) : hash_flow(flow);
}

// The same for up to 64 conversations, eight at a time where the processor can.
void hash_conversations(const Headers* headers, std::span<const std::uint16_t> chosen,
                        bool by_addresses, std::array<std::uint64_t, 64>& hashes);

constexpr std::uint64_t hash_name(std::string_view name, std::uint64_t seed = 0) {
  std::uint64_t hash = seed + name.size();
  for (const char letter : name) hash = mix(hash + static_cast<std::uint8_t>(letter));
  return hash;
}

// A hash scaled to [0, count), without a division.
constexpr std::size_t scale_hash(std::uint64_t hash, std::size_t count) {
  return (hash >> 32) * count >> 32;
}

}  // namespace ringpipe
