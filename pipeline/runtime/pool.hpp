// The packet buffers.
#pragma once

#include <atomic>
#include <cstddef>
#include <memory>
#include <optional>
#include <vector>

#include "stages/base/huge_memory.hpp"

struct rte_mempool;

namespace ringpipe {

class Pool {
 public:
  struct Setting {
    bool in_eal_memory = false;
    bool lcores_share_cpus = false;
    bool may_grow = false;  // not if a driver has been told where the buffers lie
    bool carries_headers = false;
  };
  // Buffers that are ready to be added. If they never are, they are just freed.
  struct Growth {
    std::unique_ptr<HugeMemory> memory;
    std::vector<void*> buffers;
  };

  // Unless a device needs the EAL's memory, the pool maps its own: `--no-huge` would give it 4 KiB
  // pages. Throws std::runtime_error.
  Pool(std::size_t buffers, Setting setting);

  // The most that a pool which starts with that many buffers takes from the EAL to list the free
  // ones.
  static std::size_t free_list_bytes(std::size_t buffers);

  // What it lacks of that many buffers; none if it cannot have them. Throws std::runtime_error.
  [[nodiscard]] std::optional<Growth> prepare_growth(std::size_t buffers) const;
  // Adds the prepared buffers. Lcores may go on using the pool meanwhile.
  void grow(Growth growth);

  [[nodiscard]] rte_mempool* get() const { return pool_.get(); }
  [[nodiscard]] std::size_t capacity() const { return capacity_; }
  // Exact only while no lcore runs.
  [[nodiscard]] std::size_t in_use() const;
  // Reserved huge pages do not count against a cgroup's limit on memory.
  [[nodiscard]] bool is_on_reserved_pages() const { return !memory_ || memory_->is_reserved(); }

 private:
  [[nodiscard]] std::size_t stride() const;

  std::atomic<std::size_t> capacity_;
  std::unique_ptr<HugeMemory> memory_;
  std::vector<std::unique_ptr<HugeMemory>> additions_;
  std::unique_ptr<rte_mempool, void (*)(rte_mempool*)> pool_;
};

}  // namespace ringpipe
