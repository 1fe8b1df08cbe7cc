// The dimensions of the pool of packet buffers, which the plan counts on and the runtime builds.
#pragma once

#include "stages/packet/packet.hpp"

namespace ringpipe {

inline constexpr std::size_t pool_cache_size = 256;  // buffers, for each lcore
inline constexpr std::size_t buffer_meta_size = RTE_CACHE_LINE_SIZE;
static_assert(sizeof(Meta) <= buffer_meta_size);
inline constexpr std::size_t buffer_size =
    sizeof(rte_mbuf) + buffer_meta_size + RTE_MBUF_DEFAULT_BUF_SIZE;

// With the pool's own header, and the padding that makes the stride an odd number of lines.
constexpr std::size_t pool_bytes(std::size_t buffers) {
  return buffers * (buffer_size + 2 * std::size_t{RTE_CACHE_LINE_SIZE});
}

}  // namespace ringpipe
