#include "stages/rules/acl_heap.hpp"

#include <algorithm>
#include <list>
#include <stdexcept>

#include <rte_eal.h>
#include <rte_malloc.h>

#include "stages/base/huge_memory.hpp"

namespace ringpipe::acl {
namespace {

constexpr const char* heap_name = "rules";
constexpr std::size_t largest_heap = std::size_t{1} << 30;

void require(bool done) {
  if (!done) throw std::runtime_error("no memory is left for the rules");
}

void grow(std::size_t bytes) {
  static std::list<HugeMemory> pieces;
  const HugeMemory& piece = pieces.emplace_back(bytes);
  require(rte_malloc_heap_memory_add(heap_name, piece.data(), piece.size(), nullptr,
                                     piece.size() / HugeMemory::page_size,
                                     HugeMemory::page_size) == 0);
}

}  // namespace

int heap_with_room_for(std::size_t bytes) {
  if (rte_eal_has_hugepages() != 0) return SOCKET_ID_ANY;
  static const int socket = [] {
    require(rte_malloc_heap_create(heap_name) == 0);
    return rte_malloc_heap_get_socket(heap_name);
  }();
  rte_malloc_socket_stats heap{};
  require(rte_malloc_get_socket_stats(socket, &heap) == 0);
  // In proportion to the heap, because DPDK allows only so many pieces.
  if (heap.greatest_free_size < bytes && heap.heap_totalsz_bytes < largest_heap)
    grow(std::max(2 * bytes, heap.heap_totalsz_bytes / 2));
  return socket;
}

}  // namespace ringpipe::acl
