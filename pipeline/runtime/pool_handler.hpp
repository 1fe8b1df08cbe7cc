// Keeps a pool's free buffers on an lfq::BoundedStack, a batch to a node. DPDK's default ring spins
// behind a preempted thread, which is to be expected where lcores share a CPU.
#pragma once

namespace ringpipe {

// Registers the handler, and returns its name.
const char* stack_pool_handler();

}  // namespace ringpipe
