// Seeded choices for the property tests.
#pragma once

#include <random>
#include <string>
#include <vector>

namespace ringpipe::test {

class Dice {
 public:
  explicit Dice(unsigned seed) : random_(seed) {}

  unsigned any() { return random_(); }
  unsigned below(std::size_t limit) { return any() % limit; }
  std::string one_of(const std::vector<std::string>& choices) {
    return choices[below(choices.size())];
  }

 private:
  std::mt19937 random_;
};

}  // namespace ringpipe::test
