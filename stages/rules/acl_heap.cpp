#include "stages/rules/acl_heap.hpp"

#include <stdexcept>

#include <rte_eal.h>
#include <rte_malloc.h>

#include "stages/huge_memory.hpp"

namespace ringpipe::acl {

int heap_socket() {
  if (rte_eal_has_hugepages() != 0) return SOCKET_ID_ANY;
  constexpr std::size_t size = std::size_t{1} << 30;  // only what is touched becomes resident
  static const HugeMemory memory{size, HugeMemory::Pages::transparent};
  static const int socket = [] {
    const char* const name = "rules";
    const bool made =
        rte_malloc_heap_create(name) == 0 &&
        rte_malloc_heap_memory_add(name, memory.data(), size, nullptr, size / HugeMemory::page_size,
                                   HugeMemory::page_size) == 0;
    if (!made) throw std::runtime_error("no memory is left for the rules");
    return rte_malloc_heap_get_socket(name);
  }();
  return socket;
}

}  // namespace ringpipe::acl
