// A program written against what lfq 0.2.0 added. It must go on compiling, unchanged, and exit
// with 0.
#include <array>
#include <chrono>
#include <utility>

#include <lfq/bounded_mutex_queue.hpp>
#include <lfq/channel.hpp>
#include <lfq/locked_list.hpp>
#include <lfq/mpmc_ring.hpp>
#include <lfq/relaxed_queue.hpp>
#include <lfq/sorted_set.hpp>

namespace {

// Joins a range's items as decimal digits, so that one number shows their order.
template <typename Range>
int digits_of(const Range& range) {
  int digits = 0;
  for (const int item : range) digits = digits * 10 + item;
  return digits;
}

bool is_bounded_mutex_queue() {
  lfq::BoundedMutexQueue<int> queue{4};
  const lfq::BoundedMutexQueue<int>::value_type one = 1;
  const bool fills = queue.try_push(one) && queue.try_push(2) && queue.push(one) && queue.push(4) &&
                     !queue.try_push(5) && queue.size() == queue.capacity();
  queue.close();
  return fills && queue.try_pop() == 1 && !queue.push(6) && queue.pop() == 2 && queue.pop() == 1 &&
         queue.pop() == 4 && !queue.pop();
}

template <typename Queue>
bool is_relaxed_queue(Queue& queue) {
  queue.push(typename Queue::value_type{1});
  queue.push(2);
  const int first = queue.try_pop().value_or(0);
  const int second = queue.try_pop().value_or(0);
  return first * second == 2 && !queue.try_pop() && queue.most_overtaken() > 0;
}

bool are_relaxed_queues() {
  lfq::RelaxedQueue<int> plain;
  lfq::RelaxedQueue<int, lfq::NoBackoff, lfq::Native, 8> tuned{2};
  return is_relaxed_queue(plain) && is_relaxed_queue(tuned);
}

bool is_locked_list() {
  lfq::LockedList<int> list;
  list.push_back(lfq::LockedList<int>::value_type{3});
  list.push_front(1);
  list.push_back(9);
  for (auto at = list.begin(); at != list.end();) {
    if (*at == 3) {
      at.insert_before(2);
      at.insert_after(4);
    }
    *at == 9 ? at.erase() : ++at;
  }
  return digits_of(list) == 1234 && digits_of(list.reversed()) == 4321 &&
         digits_of(std::as_const(list).reversed()) == 4321 &&
         list.remove_if([](int item) { return item % 2 == 0; }) == 2 && list.try_pop_back() == 3 &&
         list.try_pop_front() == 1 && !list.try_pop_front();
}

template <typename Ring>
bool takes_bursts() {
  Ring ring{2};
  std::array items{1, 2, 3};
  return ring.push_burst(items) == 2 && !ring.try_push(3) && ring.try_pop() == 1 &&
         ring.pop_burst(items) == 1 && items[0] == 2;
}

bool is_set_with_iterators() {
  lfq::SortedSet<int> set;
  return set.begin() == set.end() && set.insert(2) && set.insert(1) && digits_of(set) == 12;
}

bool is_channel_that_copies() {
  lfq::Channel<int> channel{2};
  const int one = 1;
  return channel.try_send(one) == lfq::ChannelStatus::ok &&
         channel.send_for(one, std::chrono::microseconds{1}) == lfq::ChannelStatus::ok &&
         channel.receive() == 1;
}

}  // namespace

int main() try {
  using lfq::Native, lfq::NoBackoff, lfq::RingLayout;
  const bool works = is_bounded_mutex_queue() && are_relaxed_queues() && is_locked_list() &&
                     takes_bursts<lfq::BurstMpmcRing<int>>() &&
                     takes_bursts<lfq::BurstMpmcRing<int, NoBackoff, Native>>() &&
                     takes_bursts<lfq::MpmcRing<int, NoBackoff, Native, RingLayout::singles>>() &&
                     takes_bursts<lfq::MpmcRing<int, NoBackoff, Native, RingLayout::bursts>>() &&
                     is_set_with_iterators() && is_channel_that_copies();
  return works ? 0 : 1;
} catch (...) {
  return 2;
}
