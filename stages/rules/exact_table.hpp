// Entries that all read the same bits of a key, such as five-tuples or a list of /24s, in a hash
// table.
#pragma once

#include <map>
#include <span>

#include "stages/rules/acl_entries.hpp"

namespace ringpipe::acl {

class ExactTable {
 public:
  // Tables that together hold `entries`, or none if that would take more than `most_tables`.
  static std::vector<ExactTable> cover(std::span<const NumberedEntry> entries,
                                       std::size_t most_tables);

  // For each key, one more than the lowest number that it matches, or 0.
  void classify(const std::uint8_t** keys, std::uint32_t* results, std::size_t count) const;

 private:
  static constexpr std::size_t key_words = sizeof(Key) / sizeof(std::uint64_t);
  using Words = std::array<std::uint64_t, key_words>;
  using Numbers = std::map<Words, std::uint32_t>;

  ExactTable(const Words& mask, const Numbers& numbers);

  template <std::size_t Width>
  void look_up(const std::uint8_t** keys, std::uint32_t* results, std::size_t count) const;

  // The words of a key that are read; those past the last have an empty mask.
  std::size_t width_ = 0;
  std::array<std::size_t, key_words> offsets_{};
  Words masks_{};
  std::vector<std::uint64_t> rows_;   // `width_` words and then the result, after one unused word
  std::vector<std::uint32_t> slots_;  // positions in `rows_`, or 0
  int shift_ = 0;
};

}  // namespace ringpipe::acl
