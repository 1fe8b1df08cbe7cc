// The dimensions of the pool of packet buffers, which the plan counts on and the runtime builds.
#pragma once

#include "stages/packet/packet.hpp"

namespace ringpipe {

inline constexpr std::size_t pool_cache_size = 256;  // buffers, for each lcore

constexpr std::size_t buffer_private_size(bool carries_headers) {
  return meta_size + (carries_headers ? sizeof(Headers) : 0);
}
constexpr std::size_t buffer_size(bool carries_headers) {
  return sizeof(rte_mbuf) + buffer_private_size(carries_headers) + RTE_MBUF_DEFAULT_BUF_SIZE;
}

// With the pool's own header, and the padding that makes the stride an odd number of lines.
constexpr std::size_t pool_bytes(std::size_t buffers, bool carries_headers) {
  return buffers * (buffer_size(carries_headers) + 2 * std::size_t{RTE_CACHE_LINE_SIZE});
}

}  // namespace ringpipe
