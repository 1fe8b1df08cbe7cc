#include "stages/rules/exact_table.hpp"

#include <algorithm>
#include <bit>

#include "stages/packet/flow_hash.hpp"

namespace ringpipe::acl {
namespace {

// The widths that a look-up is unrolled for: an IPv4 five-tuple, an IPv6 one, and any key.
constexpr std::size_t narrow = 3;
constexpr std::size_t wide = sizeof(FlowKey) / sizeof(std::uint64_t);

using KeyBytes = std::array<std::uint8_t, sizeof(Key)>;

// False if the condition is a range that no mask describes.
bool add_bits(const Condition& condition, KeyBytes& mask, KeyBytes& value) {
  const Column& column = *std::find_if(columns().begin(), columns().end(), [&](const Column& it) {
    return it.offset == condition.offset;
  });
  const bool is_range = column.kind != Column::Kind::bits;
  const std::uint32_t free = is_range ? condition.high - condition.low : ~condition.high;
  if ((condition.low & free) != 0 || (is_range && (free & (free + 1)) != 0)) return false;
  for (std::size_t i = 0; i < column.size; ++i) {
    const std::size_t shift = 8 * (column.size - 1 - i);
    mask[column.offset + i] = ~free >> shift;
    value[column.offset + i] = condition.low >> shift;
  }
  return true;
}

// Only the top bits are used. The fold lets a word's high half reach all of them.
constexpr std::uint64_t hash_word(std::uint64_t word, std::size_t position) {
  const std::uint64_t factor = mix(position + 1) | 1;
  return (word ^ word >> 32) * factor;
}

}  // namespace

std::vector<ExactTable> ExactTable::cover(std::span<const NumberedEntry> entries,
                                          std::size_t most_tables) {
  std::map<Words, Numbers> by_mask;
  for (const NumberedEntry& numbered : entries) {
    KeyBytes mask{};
    KeyBytes value{};
    for (const Condition& condition : numbered.entry) {
      if (!add_bits(condition, mask, value)) return {};
    }
    Numbers& numbers = by_mask[std::bit_cast<Words>(mask)];
    std::uint32_t& lowest =
        numbers.emplace(std::bit_cast<Words>(value), numbered.number).first->second;
    lowest = std::min(lowest, numbered.number);
    if (by_mask.size() > most_tables) return {};
  }
  std::vector<ExactTable> tables;
  tables.reserve(by_mask.size());
  for (const auto& [mask, numbers] : by_mask) tables.push_back({mask, numbers});
  return tables;
}

ExactTable::ExactTable(const Words& mask, const Numbers& numbers)
    : rows_(1), slots_(std::bit_ceil(8 * numbers.size())) {
  shift_ = 64 - std::countr_zero(slots_.size());
  for (std::size_t word = 0; word < key_words; ++word) {
    if (mask[word] == 0) continue;
    offsets_[width_] = word * sizeof(std::uint64_t);
    masks_[width_++] = mask[word];
  }
  width_ = width_ <= narrow ? narrow : (width_ <= wide ? wide : key_words);

  for (const auto& [value, number] : numbers) {
    const auto row = static_cast<std::uint32_t>(rows_.size());
    std::uint64_t hash = 0;
    for (std::size_t i = 0; i < width_; ++i) {
      rows_.push_back(value[offsets_[i] / sizeof(std::uint64_t)] & masks_[i]);
      hash += hash_word(rows_.back(), i);
    }
    rows_.push_back(number + 1);
    std::size_t slot = hash >> shift_;
    while (slots_[slot] != 0) slot = (slot + 1) & (slots_.size() - 1);
    slots_[slot] = row;
  }
}

template <std::size_t Width>
void ExactTable::look_up(const std::uint8_t** keys, std::uint32_t* results,
                         std::size_t count) const {
  const int shift = shift_;
  for (std::size_t key = 0; key < count; ++key) {
    std::array<std::uint64_t, Width> words{};
    std::uint64_t hash = 0;
#pragma GCC unroll 12
    for (std::size_t i = 0; i < Width; ++i) {
      words[i] = load<std::uint64_t>(keys[key] + offsets_[i]) & masks_[i];
      hash += hash_word(words[i], i);
    }
    std::uint32_t result = 0;
    for (std::size_t slot = hash >> shift; slots_[slot] != 0;
         slot = (slot + 1) & (slots_.size() - 1)) {
      const std::uint64_t* const row = &rows_[slots_[slot]];
      std::uint64_t difference = 0;
#pragma GCC unroll 12
      for (std::size_t i = 0; i < Width; ++i) difference |= words[i] ^ row[i];
      if (difference == 0) {
        result = row[Width];
        break;
      }
    }
    results[key] = result;
  }
}

void ExactTable::classify(const std::uint8_t** keys, std::uint32_t* results,
                          std::size_t count) const {
  if (width_ == narrow) return look_up<narrow>(keys, results, count);
  if (width_ == wide) return look_up<wide>(keys, results, count);
  look_up<key_words>(keys, results, count);
}

}  // namespace ringpipe::acl
