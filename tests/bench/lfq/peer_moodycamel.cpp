#include <concurrentqueue/concurrentqueue.h>

#include "harness.hpp"

namespace {

using namespace bench;

// Tokens are this queue's fast path. Each thread lives for one run, and so do its tokens.
struct Queue {
  moodycamel::ConcurrentQueue<Item> queue{capacity};

  bool push(Item item) {
    thread_local const moodycamel::ProducerToken token{queue};
    return queue.enqueue(token, item);
  }
  bool pop(Item& item) {
    thread_local moodycamel::ConsumerToken token{queue};
    return queue.try_dequeue(token, item);
  }
};

const Subjects subjects{[] { add_scaling<Queue>("unbounded", "moodycamel ConcurrentQueue"); }};

}  // namespace
