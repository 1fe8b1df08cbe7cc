// The headers of one packet in order, for those who need more than the flows.
#pragma once

#include <array>
#include <cstdint>
#include <span>
#include "stages/packet/layer_table.hpp"

namespace ringpipe {

class Trace {
 public:
  struct Step {
    Layer layer;
    std::uint32_t offset;
  };

  void add(Layer layer, std::size_t offset) {
    if (count_ < steps_.size()) steps_[count_++] = {layer, static_cast<std::uint32_t>(offset)};
  }
  // Forgets the headers that start at or after `offset`.
  void cut_at(std::size_t offset) {
    while (count_ != 0 && steps_[count_ - 1].offset >= offset) --count_;
  }
  [[nodiscard]] std::span<const Step> steps() const { return {steps_.data(), count_}; }

 private:
  std::array<Step, 64> steps_{};
  std::size_t count_ = 0;
};

}  // namespace ringpipe
