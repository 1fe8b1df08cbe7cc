// A program written against lfq 0.1.0. It must go on compiling, unchanged, and exit with 0.
#include <array>
#include <chrono>
#include <functional>
#include <vector>

#include <lfq/backoff.hpp>
#include <lfq/bounded_stack.hpp>
#include <lfq/channel.hpp>
#include <lfq/elimination_stack.hpp>
#include <lfq/epochs.hpp>
#include <lfq/hazard_pointers.hpp>
#include <lfq/mpmc_ring.hpp>
#include <lfq/ms_queue.hpp>
#include <lfq/mutex_containers.hpp>
#include <lfq/platform.hpp>
#include <lfq/reclaimer.hpp>
#include <lfq/segment_queue.hpp>
#include <lfq/sorted_set.hpp>
#include <lfq/spsc_ring.hpp>
#include <lfq/treiber_stack.hpp>

namespace {

template <typename Container>
bool is_unbounded(int first_out) {
  Container container;
  container.push(typename Container::value_type{1});
  container.push(2);
  return container.try_pop() == first_out && container.try_pop() && !container.try_pop();
}

template <typename Container>
bool is_bounded(int first_out) {
  Container container{2};
  const int one = 1;
  return container.capacity() == 2 && container.try_push(one) && container.try_push(2) &&
         !container.try_push(3) && container.try_pop() == first_out;
}

template <typename Ring>
bool is_ring() {
  Ring ring{2, lfq::StartAt{}};
  std::array items{1, 2, 3};
  return is_bounded<Ring>(1) && ring.push_burst(items) == 2 && ring.size() == 2 &&
         ring.pop_burst(items) == 2 && items[1] == 2;
}

template <typename Channel>
bool is_channel() {
  using Status = lfq::ChannelStatus;
  constexpr std::chrono::microseconds moment{1};
  Channel channel{2};
  const int two = 2;
  const bool fills = channel.try_receive().status == Status::would_block &&
                     channel.receive_for(moment).status == Status::timed_out &&
                     channel.try_send(1) == Status::ok && channel.send(two) == Status::ok &&
                     channel.send_for(3, moment) == Status::timed_out &&
                     channel.size() == channel.capacity();
  channel.close();
  return fills && channel.send(4) == Status::closed && channel.try_receive().value == 1 &&
         channel.receive() == 2 && !channel.receive();
}

bool is_set() {
  lfq::SortedSet<int, std::greater<>> set{std::greater<>{}};
  const int one = 1;
  std::vector<int> seen;
  const bool edits = set.insert(one) && set.insert(2) && set.insert(3) && !set.insert(3) &&
                     set.remove(2) && set.contains(3) && !set.contains(2);
  set.traverse([&](int key) { seen.push_back(key); });
  return edits && seen == std::vector{3, 1};
}

template <lfq::Reclaimer Reclaim, lfq::BackoffPolicy Backoff>
bool takes_policies() {
  struct Node : lfq::Retirable {};
  {
    std::atomic<Node*> source{new Node};
    typename Reclaim::Guard guard;
    guard.retire(guard.protect(source));
  }
  Reclaim::collect();
  return Reclaim::thread_records() == 1 && is_unbounded<lfq::MsQueue<int, Reclaim, Backoff>>(1) &&
         is_unbounded<lfq::SegmentQueue<int, Reclaim, 8>>(1) &&
         is_unbounded<lfq::TreiberStack<int, Reclaim, Backoff>>(2) &&
         is_unbounded<lfq::EliminationStack<int, Reclaim>>(2) &&
         is_ring<lfq::MpmcRing<int, Backoff, lfq::Native>>() &&
         is_bounded<lfq::BoundedStack<int, Backoff, lfq::Native>>(2);
}

}  // namespace

int main() try {
  const bool works = takes_policies<lfq::HazardPointers, lfq::ExponentialBackoff>() &&
                     takes_policies<lfq::Epochs, lfq::NoBackoff>() &&
                     takes_policies<lfq::Epochs, lfq::YieldingBackoff>() &&
                     is_ring<lfq::SpscRing<int>>() && is_ring<lfq::MpmcRing<int>>() &&
                     is_unbounded<lfq::MsQueue<int>>(1) && is_unbounded<lfq::MutexQueue<int>>(1) &&
                     is_unbounded<lfq::MutexStack<int>>(2) && is_channel<lfq::Channel<int>>() &&
                     is_channel<lfq::SpscChannel<int>>() && is_set() &&
                     lfq::EliminationStack<int>{}.eliminations() == 0;
  return works ? 0 : 1;
} catch (...) {
  return 2;
}
