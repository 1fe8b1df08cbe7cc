#include "pipeline/runtime/pool_handler.hpp"

#include <algorithm>
#include <array>
#include <atomic>
#include <span>

#include <rte_mempool.h>
#include <lfq/bounded_stack.hpp>

namespace ringpipe {
namespace {

// A batch is kept at the far end of one of its own buffers, so no node has to hold more than a
// pointer however the batches come to be split.
struct Batch {
  std::size_t count;
  std::array<void*, 127> buffers;  // the first is the one that holds this
};

class FreeBuffers {
 public:
  explicit FreeBuffers(const rte_mempool& pool)
      : batches_(pool.size + RTE_MAX_LCORE), offset_(pool.elt_size - sizeof(Batch)) {}

  void put(std::span<void* const> buffers) {
    count_.fetch_add(buffers.size(), std::memory_order_relaxed);
    push(buffers);
  }

  // All or none.
  bool get(std::span<void*> room) {
    for (std::size_t filled = 0; filled < room.size();) {
      Batch* const batch = batches_.try_pop().value_or(nullptr);
      if (batch == nullptr) {
        push(room.first(filled));
        return false;
      }
      const std::size_t taken = std::min(batch->count, room.size() - filled);
      batch->count -= taken;
      std::copy_n(&batch->buffers[batch->count], taken, &room[filled]);
      filled += taken;
      if (batch->count != 0) batches_.try_push(batch);
    }
    count_.fetch_sub(room.size(), std::memory_order_relaxed);
    return true;
  }

  [[nodiscard]] std::size_t count() const { return count_.load(std::memory_order_relaxed); }

 private:
  void push(std::span<void* const> buffers) {
    while (!buffers.empty()) {
      auto* const batch = new (static_cast<char*>(buffers.front()) + offset_) Batch;
      batch->count = std::min(buffers.size(), batch->buffers.size());
      std::copy_n(buffers.begin(), batch->count, batch->buffers.begin());
      buffers = buffers.subspan(batch->count);
      batches_.try_push(batch);
    }
  }

  lfq::BoundedStack<Batch*> batches_;
  std::size_t offset_;
  std::atomic<std::size_t> count_{0};
};

FreeBuffers& free_buffers(const rte_mempool* pool) {
  return *static_cast<FreeBuffers*>(pool->pool_data);
}

}  // namespace

const char* stack_pool_handler() {
  static const rte_mempool_ops handler = [] {
    rte_mempool_ops ops{};
    std::string_view{"lfq_stack"}.copy(ops.name, sizeof ops.name);
    ops.alloc = [](rte_mempool* pool) {
      pool->pool_data = new FreeBuffers{*pool};
      return 0;
    };
    ops.free = [](rte_mempool* pool) { delete static_cast<FreeBuffers*>(pool->pool_data); };
    ops.enqueue = [](rte_mempool* pool, void* const* buffers, unsigned count) {
      free_buffers(pool).put({buffers, count});
      return 0;
    };
    ops.dequeue = [](rte_mempool* pool, void** room, unsigned count) {
      return free_buffers(pool).get({room, count}) ? 0 : -ENOBUFS;
    };
    ops.get_count = [](const rte_mempool* pool) {
      return static_cast<unsigned>(free_buffers(pool).count());
    };
    rte_mempool_register_ops(&ops);
    return ops;
  }();
  return handler.name;
}

}  // namespace ringpipe
