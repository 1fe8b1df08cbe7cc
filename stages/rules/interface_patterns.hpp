// `match.interface`. Its answers are remembered, so that no pattern is tried for each packet.
#pragma once

#include <algorithm>

#include "config/interface_list.hpp"
#include "stages/base/interface_names.hpp"

namespace ringpipe {

class InterfacePatterns {
 public:
  explicit InterfacePatterns(std::vector<std::string> patterns) : patterns_(std::move(patterns)) {}

  [[nodiscard]] bool contains(InterfaceNames::Number number) const {
    // Relaxed: an answer is one word, and every lcore would work out the same.
    std::atomic<std::uint64_t>& answer = answers_[number % answers_.size()];
    const std::uint64_t known = answer.load(std::memory_order_relaxed);
    if (known / 2 == number) return known % 2 != 0;
    const InterfaceNames::Text name = interface_names.text_of(number);
    const bool fits = name[0] != 0 && std::ranges::any_of(patterns_, [&](const std::string& it) {
                        return config::matches_pattern(it, name.data());
                      });
    answer.store(std::uint64_t{number} * 2 + (fits ? 1 : 0), std::memory_order_relaxed);
    return fits;
  }

 private:
  std::vector<std::string> patterns_;
  mutable std::array<std::atomic<std::uint64_t>, 512> answers_{};
};

}  // namespace ringpipe
