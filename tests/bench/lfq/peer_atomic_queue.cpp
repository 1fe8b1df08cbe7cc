#include <atomic_queue/atomic_queue.h>

#include "harness.hpp"

namespace {

using namespace bench;

template <bool Spsc, bool SpreadSlots>
struct Queue {
  atomic_queue::AtomicQueue<Item, capacity, 0, SpreadSlots, true, false, Spsc> queue;
  bool push(Item item) { return queue.try_push(item); }
  bool pop(Item& item) { return queue.try_pop(item); }
};

const Subjects subjects{[] {
  add_transfer<Queue<true, false>>("spsc", "atomic_queue");
  add_transfer<Queue<true, true>>("spsc", "atomic_queue|spread");
  add_scaling<Queue<false, false>>("mpmc", "atomic_queue");
  add_scaling<Queue<false, true>>("mpmc", "atomic_queue|spread");
}};

}  // namespace
