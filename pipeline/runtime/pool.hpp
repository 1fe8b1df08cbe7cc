// The packet buffers.
#pragma once

#include <cstddef>
#include <memory>

#include "stages/base/huge_memory.hpp"

struct rte_mempool;

namespace ringpipe {

class Pool {
 public:
  // Unless a device needs the EAL's memory, the pool maps its own: `--no-huge` would give it 4 KiB
  // pages. Throws std::runtime_error.
  Pool(std::size_t buffers, bool in_eal_memory, bool lcores_share_cpus = false);

  [[nodiscard]] rte_mempool* get() const { return pool_.get(); }
  [[nodiscard]] std::size_t capacity() const;
  // Exact only while no lcore runs.
  [[nodiscard]] std::size_t in_use() const;
  [[nodiscard]] const char* page_kind() const;

 private:
  std::unique_ptr<HugeMemory> memory_;
  std::unique_ptr<rte_mempool, void (*)(rte_mempool*)> pool_;
};

}  // namespace ringpipe
