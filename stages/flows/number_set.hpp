// A set of small numbers, in which the next member is found quickly however few there are.
#pragma once

#include <bit>
#include <cstdint>
#include <vector>

namespace ringpipe {

class NumberSet {
 public:
  explicit NumberSet(std::size_t largest)
      : words_(largest / 64 + 1), summary_(words_.size() / 64 + 1) {}

  void insert(std::size_t number) {
    words_[number / 64] |= bit(number);
    summary_[number / 64 / 64] |= bit(number / 64);
    ++size_;
  }
  void erase(std::size_t number) {
    if ((words_[number / 64] &= ~bit(number)) == 0) summary_[number / 64 / 64] &= ~bit(number / 64);
    --size_;
  }
  [[nodiscard]] bool empty() const { return size_ == 0; }

  // The first member past `number`, going round. The set must not be empty.
  [[nodiscard]] std::size_t after(std::size_t number) const {
    std::size_t word = number / 64;
    if (const std::uint64_t rest = words_[word] & above(number); rest != 0)
      return word * 64 + std::countr_zero(rest);
    std::size_t group = word / 64;
    std::uint64_t rest = summary_[group] & above(word);
    while (rest == 0) {
      group = group + 1 == summary_.size() ? 0 : group + 1;
      rest = summary_[group];
    }
    word = group * 64 + std::countr_zero(rest);
    return word * 64 + std::countr_zero(words_[word]);
  }

 private:
  static std::uint64_t bit(std::size_t number) { return std::uint64_t{1} << number % 64; }
  static std::uint64_t above(std::size_t number) { return ~std::uint64_t{1} << number % 64; }

  std::vector<std::uint64_t> words_;
  std::vector<std::uint64_t> summary_;  // a bit for each word that is not zero
  std::size_t size_ = 0;
};

}  // namespace ringpipe
