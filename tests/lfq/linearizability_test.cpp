// Records what real threads saw, and holds that to each header's promise.
#include <barrier>
#include <random>

#include "history.hpp"
#include "kinds.hpp"

namespace {

using history::Call;
using history::Checker;
using history::Promise;
using kinds::Kind;
using kinds::Order;

// Two cores would seldom overlap calls, so threads give way in the middle of them.
void jitter() {
  thread_local std::minstd_rand dice{std::hash<std::thread::id>{}(std::this_thread::get_id())};
  if (dice() % 4 == 0) std::this_thread::yield();
}

struct Jittery : lfq::Native {
  static constexpr std::size_t retire_batch = 1;
  static constexpr unsigned patience = 1;

  template <typename T>
  struct Atomic : std::atomic<T> {
    using std::atomic<T>::atomic;
    [[nodiscard]] T load(std::memory_order order) const {
      return jitter(), std::atomic<T>::load(order);
    }
    void store(T next, std::memory_order order) { jitter(), std::atomic<T>::store(next, order); }
    bool compare_exchange_strong(T& expected, T next, std::memory_order order) {
      return jitter(), std::atomic<T>::compare_exchange_strong(expected, next, order);
    }
  };
};

struct Item {
  int id;

  explicit Item(int number) : id(number) {}
  Item(Item&& other) noexcept : id(other.id) { jitter(); }
};

using Hazards = lfq::BasicHazardPointers<Jittery>;
using lfq::NoBackoff;
// clang-format off
template <typename T> using SpscOf = lfq::SpscRing<T, Jittery>;
template <typename T> using MpmcOf = lfq::MpmcRing<T, NoBackoff, Jittery>;
template <typename T> using BurstOf = lfq::BurstMpmcRing<T, NoBackoff, Jittery>;
template <typename T> using ChannelOf = lfq::Channel<T, MpmcOf<T>, Jittery>;
template <typename T> using MsOf = lfq::MsQueue<T, Hazards, NoBackoff>;
template <typename T> using SegmentOf = lfq::SegmentQueue<T, lfq::BasicEpochs<Jittery>, 2>;
template <typename T> using RelaxedOf = lfq::RelaxedQueue<T, NoBackoff, Jittery, 1>;
template <typename T> using TreiberOf = lfq::TreiberStack<T, Hazards, NoBackoff>;
template <typename T> using EliminationOf = lfq::EliminationStack<T, Hazards, NoBackoff, 1>;
template <typename T> using BoundedStackOf = lfq::BoundedStack<T, NoBackoff, Jittery>;
// clang-format on

template <typename TheKind, Promise::Spurious TheSpurious = Promise::Spurious::nothing>
struct Promised : TheKind {
  static constexpr std::size_t capacity = 2;
  static constexpr Promise promise{
      TheKind::order == Order::fifo
          ? Promise::Takes::oldest
          : (TheKind::order == Order::lifo ? Promise::Takes::newest : Promise::Takes::any),
      TheKind::bounded ? capacity : ~std::size_t{0}, TheSpurious};
};

constexpr auto both = Promise::Spurious::full_and_empty;
struct Spsc : Promised<Kind<SpscOf, Order::fifo, kinds::Threads::one_each_side>> {};
struct Mpmc : Promised<Kind<MpmcOf, Order::fifo>, both> {};
struct BurstMpmc : Promised<Kind<BurstOf, Order::fifo>, both> {};
struct Channel : Promised<Kind<ChannelOf, Order::fifo>, both> {};
struct MichaelScott : Promised<Kind<MsOf, Order::fifo>> {};
struct Segment : Promised<Kind<SegmentOf, Order::fifo>> {};
struct Relaxed : Promised<Kind<RelaxedOf, Order::fifo_for_one_thread>> {};
struct Treiber : Promised<Kind<TreiberOf, Order::lifo>> {};
struct Elimination : Promised<Kind<EliminationOf, Order::lifo>> {};
struct BoundedStack : Promised<Kind<BoundedStackOf, Order::lifo>, Promise::Spurious::full> {};

template <typename TheKind>
struct History : testing::Test {};
using Kinds = testing::Types<Spsc, Mpmc, BurstMpmc, Channel, MichaelScott, Segment, Relaxed,
                             Treiber, Elimination, BoundedStack, Promised<kinds::BoundedMutex>,
                             Promised<kinds::MutexQueue>, Promised<kinds::MutexStack>,
                             Promised<kinds::Forwards>, Promised<kinds::Backwards>>;
TYPED_TEST_SUITE(History, Kinds, );

TYPED_TEST(History, IsLinearizableOrAsWeakAsTheHeaderSays) {
  constexpr bool has_sides = TypeParam::threads == kinds::Threads::one_each_side;
  constexpr int threads = has_sides ? 2 : 4, each = 5;
  // Whether calls overlap is the scheduler's choice, so rounds go on until enough have.
  constexpr int least_rounds = 300, least_overlapped = 30, most_rounds = 200'000;
  std::optional<typename TypeParam::template Of<Item>> container{TypeParam::capacity};
  std::vector<Call> calls(std::size_t{threads} * each);
  std::atomic<int> clock = 0;
  int faults = 0;
  int rounds = 0;
  int overlapped = 0;
  std::atomic<int> awake = 0;
  // NOLINTNEXTLINE(*-exception-escape): a barrier's step may not throw, so that would end the test
  std::barrier judge{threads, [&]() noexcept {
                       Checker checker{calls, TypeParam::promise};
                       faults += checker.is_linearizable() ? 0 : 1;
                       overlapped += checker.overlaps_another(calls[each - 1]) ? 1 : 0;
                       container.emplace(TypeParam::capacity);
                       ++rounds;
                       awake = 0;
                     }};
  const auto needs_another_round = [&] {
    return rounds < (overlapped < least_overlapped ? most_rounds : least_rounds);
  };
  run_threads(threads, [&](int thread) {
    std::mt19937 random(thread);
    for (; needs_another_round(); judge.arrive_and_wait()) {
      // The last thread to reach the barrier would finish a round before the others have woken.
      for (++awake; awake != threads;) std::this_thread::yield();
      for (int id = thread * each; id < (thread + 1) * each; ++id) {
        Call& call = calls[id] = {has_sides ? thread == 0 : random() % 2 == 0, id, true, clock++};
        if (call.is_push) {
          call.succeeded = container->push(Item{id});
        } else if (const std::optional<Item> item = container->pop()) {
          call.item = item->id;
        } else {
          call.succeeded = false;
        }
        jitter();
        call.end = clock++;
      }
    }
  });
  EXPECT_EQ(faults, 0);
  EXPECT_GE(overlapped, least_overlapped) << "the threads never met";
}

TEST(TheHistoryChecker, RefusesWhatNoOrderExplains) {
  const Call push1{true, 1, true, 0, 1};
  const auto holds = [](std::vector<Call> calls, Promise promise = {}) {
    return Checker{std::move(calls), promise}.is_linearizable();
  };
  EXPECT_FALSE(holds({push1, {true, 2, true, 2, 3}, {false, 2, true, 4, 5}})) << "out of order";
  EXPECT_TRUE(holds({{true, 1, true, 0, 3}, {true, 2, true, 1, 2}, {false, 2, true, 4, 5}}));
  EXPECT_FALSE(holds({push1, {false, 1, true, 2, 5}, {false, 1, true, 3, 4}})) << "taken twice";
  const std::vector<Call> empty_beside_a_push{
      push1, {true, 2, true, 2, 5}, {false, 0, false, 3, 4}};
  EXPECT_FALSE(holds(empty_beside_a_push));
  EXPECT_TRUE(holds(empty_beside_a_push, {.spurious = both}));
  EXPECT_FALSE(holds({push1, {false, 0, false, 2, 3}}, {.spurious = both})) << "empty, and alone";
}

}  // namespace
