// How much memory a run takes once every buffer and table has been used, the kernel's included.
#pragma once

#include "pipeline/plan/plan.hpp"

namespace ringpipe {

struct MemoryUse {
  std::string what;
  std::size_t bytes;
};

std::vector<MemoryUse> memory_uses(const Plan& plan, const config::Config& config);

// Whether DPDK may have a device to drive: a port's, or one that `eal` names.
bool drives_devices(const config::Config& config);
// Whether it is a file job that loads no driver: see runtime/quick_start.hpp.
bool starts_quickly(const config::Config& config);

}  // namespace ringpipe
