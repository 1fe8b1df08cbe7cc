// Exactly-once delivery and per-producer order under real threads.
#include <algorithm>
#include <atomic>
#include <memory>

#include "kinds.hpp"

namespace {

struct Item {
  int producer;
  int serial;
};

// Items are on the heap, so that the sanitizers see a hand-over without synchronisation.
template <typename Kind>
void expect_exactly_once(int producers, int consumers, std::size_t capacity, int total) {
  SCOPED_TRACE(testing::Message() << producers << "+" << consumers << ", capacity " << capacity);
  const int each = total / producers;
  typename Kind::template Of<std::unique_ptr<Item>> container{capacity};
  std::atomic<int> producing{producers};
  std::vector<std::vector<Item>> taken(consumers);

  run_threads(producers + consumers, [&](int thread) {
    if (thread < producers) {
      for (int serial = 0; serial < each; ++serial) {
        auto item = std::make_unique<Item>(Item{thread, serial});
        while (!container.push(item)) std::this_thread::yield();
      }
      --producing;
      return;
    }
    for (bool last_look = false;;) {
      if (const auto item = container.pop()) {
        taken[thread - producers].push_back(**item);
      } else if (last_look) {
        return;
      } else {
        last_look = producing == 0;
        std::this_thread::yield();
      }
    }
  });

  std::vector<int> times_seen(static_cast<std::size_t>(each) * producers);
  int out_of_order = 0;
  for (const auto& items : taken) {
    std::vector<int> last(producers, -1);
    for (const Item item : items) {
      ++times_seen[item.producer * each + item.serial];
      out_of_order += item.serial < std::exchange(last[item.producer], item.serial) ? 1 : 0;
    }
  }
  EXPECT_EQ(std::count(times_seen.begin(), times_seen.end(), 1), each * producers);
  if (Kind::order == kinds::Order::fifo) {
    EXPECT_EQ(out_of_order, 0);
  }
}

template <typename Kind>
void expect_exactly_once_at_each_thread_count(std::size_t capacity, int total) {
  expect_exactly_once<Kind>(1, 1, capacity, total);
  if (Kind::threads == kinds::Threads::one_each_side) return;
  for (const auto& [producers, consumers] : {std::pair{2, 2}, {4, 4}, {8, 8}, {1, 4}, {4, 1}}) {
    expect_exactly_once<Kind>(producers, consumers, capacity, total);
  }
}

template <typename Kind>
struct Stress : testing::Test {};
TYPED_TEST_SUITE(Stress, kinds::All, );

TYPED_TEST(Stress, DeliversEachItemOnceAndInProducerOrder) {
  expect_exactly_once_at_each_thread_count<TypeParam>(256, 40'000);
  if (TypeParam::bounded) expect_exactly_once_at_each_thread_count<TypeParam>(2, 8'000);
}

}  // namespace
