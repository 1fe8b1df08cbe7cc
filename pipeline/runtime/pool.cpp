#include "pipeline/runtime/pool.hpp"

#include <fmt/core.h>
#include <rte_errno.h>
#include <rte_mbuf_pool_ops.h>

#include "pipeline/plan/pool_size.hpp"
#include "pipeline/runtime/pool_handler.hpp"

namespace ringpipe {
namespace {

// Between CPUs the ring is the faster, as docs/performance.md shows.
const char* handler_for(bool lcores_share_cpus) {
  const char* const stack = stack_pool_handler();
  if (const char* const chosen = rte_mbuf_user_mempool_ops()) return chosen;
#ifdef __SANITIZE_THREAD__
  lcores_share_cpus = true;  // it cannot see buffers change hands inside DPDK's library
#endif
  return lcores_share_cpus ? stack : "ring_mp_mc";
}

}  // namespace

Pool::Pool(std::size_t buffers, bool in_eal_memory, bool lcores_share_cpus)
    : pool_(rte_mempool_create_empty("packets", buffers, buffer_size, pool_cache_size,
                                     sizeof(rte_pktmbuf_pool_private),
                                     static_cast<int>(rte_socket_id()),
                                     in_eal_memory ? 0 : RTE_MEMPOOL_F_NO_IOVA_CONTIG),
            rte_mempool_free) {
  const auto require = [&](bool success, int error) {
    if (success) return;
    throw std::runtime_error(fmt::format("cannot make {} packet buffers ({} MiB): {}", buffers,
                                         pool_bytes(buffers) >> 20, rte_strerror(error)));
  };
  require(pool_ != nullptr, rte_errno);
  const int handled = rte_mempool_set_ops_byname(get(), handler_for(lcores_share_cpus), nullptr);
  require(handled == 0, -handled);
  rte_pktmbuf_pool_private layout{RTE_MBUF_DEFAULT_BUF_SIZE, buffer_meta_size, 0};
  rte_pktmbuf_pool_init(get(), &layout);

  int made = 0;
  if (in_eal_memory) {
    made = rte_mempool_populate_default(get());
  } else {
    const std::size_t stride = get()->header_size + get()->elt_size + get()->trailer_size;
    memory_ = std::make_unique<HugeMemory>(buffers * stride);
    made = rte_mempool_populate_iova(get(), static_cast<char*>(memory_->data()),
                                     reinterpret_cast<rte_iova_t>(memory_->data()), memory_->size(),
                                     nullptr, nullptr);
  }
  require(made == static_cast<int>(buffers), made < 0 ? -made : ENOMEM);
  rte_mempool_obj_iter(get(), rte_pktmbuf_init, nullptr);
}

std::size_t Pool::capacity() const { return get()->size; }

std::size_t Pool::in_use() const { return rte_mempool_in_use_count(get()); }

const char* Pool::page_kind() const {
  return !memory_ || memory_->is_reserved() ? "reserved" : "transparent";
}

}  // namespace ringpipe
