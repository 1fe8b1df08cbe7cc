#include <readerwriterqueue/readerwriterqueue.h>

#include "harness.hpp"

namespace {

using namespace bench;

struct Queue {
  moodycamel::ReaderWriterQueue<Item, capacity> queue{capacity - 1};
  bool push(Item item) { return queue.try_enqueue(item); }
  bool pop(Item& item) { return queue.try_dequeue(item); }
};

const Subjects subjects{[] { add_transfer<Queue>("spsc", "moodycamel ReaderWriterQueue"); }};

}  // namespace
