#include "stages/packet/flow_hash.hpp"

namespace ringpipe {
namespace {

#ifdef __x86_64__
// Only AVX-512 multiplies 64-bit lanes. The flows' words are laid side by side, and the compiler
// vectorises the second loop.
[[gnu::target("avx512f,avx512dq,avx512vl")]] void hash_with_avx512(
    const Headers* headers, std::span<const std::uint16_t> chosen, std::uint64_t ports_mask,
    std::uint64_t* __restrict hashes) {
  constexpr std::size_t lanes = 8, most = 64, flow_words = sizeof(FlowKey) / sizeof(std::uint64_t);
  std::array<std::array<std::uint64_t, most>, flow_words> words;  // NOLINT(*-member-init)
  for (std::size_t i = 0; i < chosen.size(); ++i) {
    const auto* const flow = reinterpret_cast<const char*>(&headers[chosen[i]].conversation());
    for (std::size_t word = 0; word < flow_words; ++word)
      words[word][i] = load<std::uint64_t>(flow + word * sizeof(std::uint64_t));
  }
  const std::size_t rounded = (chosen.size() + lanes - 1) / lanes * lanes;
  for (std::size_t i = chosen.size(); i < rounded; ++i) {
    for (auto& word : words) word[i] = 0;
  }
  const auto port = [](std::uint64_t bytes) { return (bytes & 0xff) << 8 | (bytes >> 8 & 0xff); };
  for (std::size_t i = 0; i < rounded; ++i) {
    const std::uint64_t rest = words[4][i] & ports_mask;
    hashes[i] =
        mix(hash_endpoint(words[0][i], words[1][i], port(rest)) +
            hash_endpoint(words[2][i], words[3][i], port(rest >> 16)) + (rest >> 32 & 0xff));
  }
}
#endif

}  // namespace

void hash_conversations(const Headers* headers, std::span<const std::uint16_t> chosen,
                        bool by_addresses, std::array<std::uint64_t, 64>& hashes) {
#ifdef __x86_64__
  if (chosen.size() >= 8 && __builtin_cpu_supports("avx512dq") &&
      __builtin_cpu_supports("avx512vl"))
    return hash_with_avx512(headers, chosen, by_addresses ? 0 : ~std::uint64_t{0}, hashes.data());
#endif
  for (std::size_t i = 0; i < chosen.size(); ++i)
    hashes[i] = hash_conversation(headers[chosen[i]].conversation(), by_addresses);
}

}  // namespace ringpipe
