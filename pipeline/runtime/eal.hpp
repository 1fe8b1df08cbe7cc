// DPDK's environment. It starts once a process, and must outlive every DPDK object.
#pragma once

#include "pipeline/plan/plan.hpp"

namespace ringpipe {

// The control thread is the EAL's lcore 0, and the plan's lcore N is the EAL's N + 1.
std::vector<std::string> eal_arguments(const config::Config& config, const Plan& plan);

// Whether buffers must come from the EAL's huge pages, which are mapped for DMA.
bool uses_eal_memory(const config::Config& config);

class Eal {
 public:
  // Throws std::runtime_error.
  Eal(const config::Config& config, const Plan& plan);
  Eal(const Eal&) = delete;
  Eal& operator=(const Eal&) = delete;
  ~Eal();

 private:
  std::vector<std::string> arguments_;  // the EAL keeps pointers into them
};

}  // namespace ringpipe
