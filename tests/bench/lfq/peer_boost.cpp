#include <boost/lockfree/queue.hpp>
#include <boost/lockfree/spsc_queue.hpp>

#include "harness.hpp"

namespace {

using namespace bench;

struct Spsc : boost::lockfree::spsc_queue<Item, boost::lockfree::capacity<capacity>> {};

struct SpscBurst {
  Spsc queue;
  std::size_t push(std::span<Item> items) { return queue.push(items.data(), items.size()); }
  std::size_t pop(std::span<Item> items) { return queue.pop(items.data(), items.size()); }
};

struct MichaelScott : boost::lockfree::queue<Item> {
  MichaelScott() : queue(bench::capacity) {}
};

const Subjects subjects{[] {
  add_transfer<Spsc>("spsc", "Boost spsc_queue");
  add_transfer<SpscBurst, burst>("spsc burst", "Boost spsc_queue");
  add_scaling<MichaelScott>("unbounded", "Boost Michael-Scott");
}};

}  // namespace
