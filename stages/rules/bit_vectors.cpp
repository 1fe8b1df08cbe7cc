#include "stages/rules/bit_vectors.hpp"

#include <algorithm>
#include <bit>
#include <numeric>

namespace ringpipe::acl {
namespace {

constexpr std::size_t word_bits = 64;
constexpr std::size_t keys_at_once = 64;
constexpr std::size_t most_columns = sizeof(Key) / 2;

// The first value of each interval. A column of bits is one byte, and each value is one.
std::vector<std::uint32_t> interval_starts(const Column& column,
                                           std::span<const NumberedEntry> entries) {
  std::vector<std::uint32_t> starts(column.kind == Column::Kind::bits ? 256 : 1);
  std::iota(starts.begin(), starts.end(), 0);
  for (const NumberedEntry& numbered : entries) {
    const Condition* const condition = condition_on(numbered.entry, column);
    if (condition != nullptr && column.kind != Column::Kind::bits)
      starts.insert(starts.end(), {condition->low, condition->high + 1});  // which may wrap to 0
  }
  std::ranges::sort(starts);
  starts.erase(std::unique(starts.begin(), starts.end()), starts.end());
  return starts;
}

}  // namespace

BitVectors::Axis::Axis(const Column& its_column, std::span<const NumberedEntry> entries,
                       std::size_t its_row_size)
    : column(its_column), row_size(its_row_size), starts(interval_starts(column, entries)) {
  const auto interval_of = [&](std::uint64_t value) {
    return std::ranges::upper_bound(starts, value) - starts.begin() - 1;
  };
  const unsigned bits = 8 * column.size;
  shift = bits - std::min<unsigned>(bits, column.size == 1 ? 8 : std::bit_width(4 * starts.size()));
  for (std::uint64_t top = 0; top <= 1U << (bits - shift); ++top)
    guide.push_back(interval_of(top << shift));

  // An entry's bit flips where its range starts and past its end, and the flips are then summed up.
  rows.resize((starts.size() + 1) * row_size);
  for (std::size_t place = 0; place < entries.size(); ++place) {
    const auto flip_between = [&](std::uint32_t low, std::uint32_t high) {
      for (const std::size_t interval : {interval_of(low), interval_of(high) + 1})
        rows[interval * row_size + 1 + place / word_bits] ^= Word{1} << place % word_bits;
    };
    const Condition* const condition = condition_on(entries[place].entry, column);
    if (condition == nullptr) {
      flip_between(0, ~0U);
    } else if (column.kind != Column::Kind::bits) {
      flip_between(condition->low, condition->high);
    } else {
      for (const std::uint32_t value : starts) {
        if ((value & condition->high) == condition->low) flip_between(value, value);
      }
    }
  }
  for (std::size_t row = 0; row < rows.size(); row += row_size) {
    for (std::size_t word = 1; word < row_size; ++word) {
      if (row != 0) rows[row + word] ^= rows[row - row_size + word];
      if (rows[row + word] != 0) rows[row] |= Word{1} << (word - 1);
    }
  }
}

BitVectors::BitVectors(std::vector<NumberedEntry> entries) {
  // So that a word's lowest bit is its best entry.
  for (std::size_t first = 0; first < entries.size(); first += word_bits) {
    std::ranges::sort(
        std::span{entries}.subspan(first, std::min(word_bits, entries.size() - first)), {},
        &NumberedEntry::number);
  }
  for (const NumberedEntry& numbered : entries) results_.push_back(numbered.number + 1);
  for (const Column& column : columns()) {
    const auto uses_it = [&](const NumberedEntry& it) { return condition_on(it.entry, column); };
    if (std::ranges::any_of(entries, uses_it))
      axes_.emplace_back(column, entries, 1 + (entries.size() + word_bits - 1) / word_bits);
  }
}

template <std::size_t Size>
void BitVectors::Axis::find_rows(std::span<const std::uint8_t*> keys, const Word** found,
                                 Word* __restrict summaries) const {
  for (std::size_t i = 0; i < keys.size(); ++i) {
    const std::uint8_t* const at = keys[i] + column.offset;
    const std::uint32_t value = Size == 4 ? load_be32(at) : (Size == 2 ? load_be16(at) : *at);
    std::size_t interval = guide[value >> shift];
    if constexpr (Size != 1) {
      for (std::size_t left = guide[(value >> shift) + 1] - interval; left != 0;) {
        const std::size_t half = (left + 1) / 2;
        interval += starts[interval + half] <= value ? half : 0;
        left -= half;
      }
    }
    found[i] = &rows[interval * row_size];
    summaries[i] &= *found[i];
  }
}

void BitVectors::classify(const std::uint8_t** keys, std::uint32_t* results,
                          std::size_t count) const {
  std::array<std::array<const Word*, keys_at_once>, most_columns> rows;  // NOLINT(*-member-init)
  for (std::size_t first = 0; first < count; first += keys_at_once) {
    const std::span some{keys + first, std::min(keys_at_once, count - first)};
    std::array<Word, keys_at_once> summaries;  // NOLINT(*-member-init)
    summaries.fill(~Word{0});
    for (std::size_t i = 0; const Axis& axis : axes_) {
      const std::size_t size = axis.column.size;
      const auto find =
          size == 4 ? &Axis::find_rows<4> : (size == 2 ? &Axis::find_rows<2> : &Axis::find_rows<1>);
      (axis.*find)(some, rows[i++].data(), summaries.data());
    }
    for (std::size_t key = 0; key < some.size(); ++key) {
      std::uint32_t best = ~0U;
      for (Word rest = summaries[key]; rest != 0; rest &= rest - 1) {
        const std::size_t word = std::countr_zero(rest);
        Word matching = ~Word{0};
        for (std::size_t i = 0; i < axes_.size(); ++i) matching &= rows[i][key][1 + word];
        if (matching != 0)
          best = std::min(best, results_[word * word_bits + std::countr_zero(matching)] - 1);
      }
      results[first + key] = best + 1;
    }
  }
}

}  // namespace ringpipe::acl
