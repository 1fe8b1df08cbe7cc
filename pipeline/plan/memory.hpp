// How much memory a run takes once every buffer and table has been used, the kernel's included.
#pragma once

#include "pipeline/plan/plan.hpp"

namespace ringpipe {

struct MemoryUse {
  std::string what;
  std::size_t bytes;

  [[nodiscard]] std::size_t mebibytes() const { return (bytes + (1 << 20) - 1) >> 20; }
};

std::vector<MemoryUse> memory_uses(const Plan& plan, const config::Config& config);

// Whether DPDK may have a device to drive: a port's, or one that `eal` names.
bool drives_devices(const config::Config& config);
// Whether it is a file job that loads no driver: see runtime/quick_start.hpp.
bool starts_quickly(const config::Config& config);
std::size_t total_mebibytes(const std::vector<MemoryUse>& uses);

}  // namespace ringpipe
