// What the machine allows.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "config/model.hpp"

namespace ringpipe::host {

// The calling thread's affinity mask. The EAL narrows it, so ask first.
std::vector<unsigned> allowed_cpus();

// How many CPUs' worth of time the process's control group grants, if it sets a limit.
std::optional<double> cpu_quota();
// The bytes of memory that its cgroup allows, if that has a limit.
std::optional<double> memory_limit();

// Makes the capabilities that the process was granted effective. The container's binary has them
// only as permitted, so that it still starts when they are dropped.
void raise_capabilities();

// Raises the soft limit on open files, usually 1,024, to the hard one.
void raise_descriptor_limit();

// Makes malloc give large blocks back to the kernel when they are freed. By default it stops that
// after the first, and the buffers of outputs that reloads add and remove then spread over the
// heap.
void return_large_blocks();

// These two throw std::runtime_error, with the command that mends the fault.
void require_bound_nic(const config::Port& port);
void require_huge_pages(const config::Port& port, std::size_t bytes);

}  // namespace ringpipe::host
