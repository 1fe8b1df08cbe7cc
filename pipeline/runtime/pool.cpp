#include "pipeline/runtime/pool.hpp"

#include <fmt/core.h>
#include <rte_errno.h>
#include <rte_mbuf_pool_ops.h>

#include "pipeline/plan/pool_size.hpp"
#include "pipeline/runtime/pool_handler.hpp"

namespace ringpipe {
namespace {

// Between CPUs the ring is the faster: the stack hands a core the buffers that another just wrote.
const char* handler_for(bool lcores_share_cpus) {
  const char* const stack = stack_pool_handler();
  if (const char* const chosen = rte_mbuf_user_mempool_ops()) return chosen;
#ifdef __SANITIZE_THREAD__
  lcores_share_cpus = true;  // it cannot see buffers change hands inside DPDK's library
#endif
  return lcores_share_cpus ? stack : "ring_mp_mc";
}

// What the list of free buffers has room for. It takes EAL memory, at 8 bytes a buffer.
std::size_t most_buffers(std::size_t buffers, Pool::Setting setting) {
  constexpr std::size_t least = std::size_t{1} << 18;
  return setting.may_grow ? std::max(least, std::bit_ceil(2 * buffers)) - 1 : buffers;
}

}  // namespace

Pool::Pool(std::size_t buffers, Setting setting)
    : capacity_(buffers),
      pool_(rte_mempool_create_empty("packets", most_buffers(buffers, setting),
                                     buffer_size(setting.carries_headers), pool_cache_size,
                                     sizeof(rte_pktmbuf_pool_private),
                                     static_cast<int>(rte_socket_id()),
                                     setting.in_eal_memory ? 0 : RTE_MEMPOOL_F_NO_IOVA_CONTIG),
            rte_mempool_free) {
  const auto require = [&](bool success, int error) {
    if (success) return;
    throw std::runtime_error(fmt::format("cannot make {} packet buffers ({} MiB): {}", buffers,
                                         pool_bytes(buffers, setting.carries_headers) >> 20,
                                         rte_strerror(error)));
  };
  require(pool_ != nullptr, rte_errno);
  const int handled =
      rte_mempool_set_ops_byname(get(), handler_for(setting.lcores_share_cpus), nullptr);
  require(handled == 0, -handled);
  rte_pktmbuf_pool_private layout{
      RTE_MBUF_DEFAULT_BUF_SIZE,
      static_cast<std::uint16_t>(buffer_private_size(setting.carries_headers)), 0};
  rte_pktmbuf_pool_init(get(), &layout);

  int made = 0;
  if (setting.in_eal_memory) {
    made = rte_mempool_populate_default(get());
  } else {
    memory_ = std::make_unique<HugeMemory>(buffers * stride());
    made = rte_mempool_populate_iova(get(), static_cast<char*>(memory_->data()),
                                     reinterpret_cast<rte_iova_t>(memory_->data()),
                                     buffers * stride(), nullptr, nullptr);
  }
  require(made == static_cast<int>(buffers), made < 0 ? -made : ENOMEM);
  rte_mempool_obj_iter(get(), rte_pktmbuf_init, nullptr);
}

std::size_t Pool::free_list_bytes(std::size_t buffers) {
  return (most_buffers(buffers, {.may_grow = true}) + 1) * sizeof(void*);
}

std::size_t Pool::stride() const {
  return get()->header_size + get()->elt_size + get()->trailer_size;
}

// DPDK's own populate would hand buffers out before they are initialised.
std::optional<Pool::Growth> Pool::prepare_growth(std::size_t buffers) const {
  if (buffers <= capacity_) return Growth{};
  if (buffers > get()->size) return std::nullopt;
  const std::size_t count = buffers - capacity_;
  Growth growth{std::make_unique<HugeMemory>(count * stride()), {}};
  for (std::size_t i = 0; i < count; ++i) {
    void* const buffer =
        static_cast<char*>(growth.memory->data()) + i * stride() + get()->header_size;
    *rte_mempool_get_header(buffer) = {{}, get(), reinterpret_cast<rte_iova_t>(buffer)};
    rte_pktmbuf_init(get(), nullptr, buffer, 0);
    growth.buffers.push_back(buffer);
  }
  return growth;
}

void Pool::grow(Growth growth) {
  if (growth.buffers.empty()) return;
  additions_.push_back(std::move(growth.memory));
  capacity_ += growth.buffers.size();
  rte_mempool_generic_put(get(), growth.buffers.data(), growth.buffers.size(), nullptr);
}

std::size_t Pool::in_use() const {
  const std::size_t available = rte_mempool_avail_count(get());
  return std::max(capacity(), available) - available;
}

}  // namespace ringpipe
