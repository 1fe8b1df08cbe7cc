#include <rte_ring.h>
#include <rte_ring_elem.h>

#include "harness.hpp"

namespace {

using namespace bench;

// Calls the single- or multi-thread functions directly, which is the ring's fastest form.
template <bool Shared>
struct Ring {
  alignas(128) std::array<std::byte, sizeof(rte_ring) + capacity * sizeof(Item)> memory{};
  rte_ring* const ring = reinterpret_cast<rte_ring*>(memory.data());

  Ring() { rte_ring_init(ring, "peer", capacity, Shared ? 0 : RING_F_SP_ENQ | RING_F_SC_DEQ); }

  [[gnu::always_inline]] std::size_t push(std::span<Item> items) {
    constexpr auto enqueue =
        Shared ? rte_ring_mp_enqueue_burst_elem : rte_ring_sp_enqueue_burst_elem;
    return enqueue(ring, items.data(), sizeof(Item), items.size(), nullptr);
  }
  [[gnu::always_inline]] std::size_t pop(std::span<Item> items) {
    constexpr auto dequeue =
        Shared ? rte_ring_mc_dequeue_burst_elem : rte_ring_sc_dequeue_burst_elem;
    return dequeue(ring, items.data(), sizeof(Item), items.size(), nullptr);
  }
  [[gnu::always_inline]] bool push(Item item) { return push({&item, 1}) == 1; }
  [[gnu::always_inline]] bool pop(Item& item) { return pop({&item, 1}) == 1; }
};

const Subjects subjects{[] {
  add_transfer<Ring<false>>("spsc", "rte_ring SP/SC");
  add_transfer<Ring<false>, burst>("spsc burst", "rte_ring SP/SC");
  add_scaling<Ring<true>>("mpmc", "rte_ring MP/MC");
  add_transfer<Ring<true>, burst>("mpmc burst", "rte_ring MP/MC");
}};

}  // namespace
