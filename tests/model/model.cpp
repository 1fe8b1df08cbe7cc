// Runs lfq's own headers under Relacy, which explores thread schedules and the stale reads that the
// C++ memory model allows, and reports races, use after free, leaks and deadlocks.
//
//   lfq_model [HEADER LINE]     with the ordering on that line relaxed, stops at the first failure
#include <iostream>
#include <sstream>

#include <lfq/bounded_stack.hpp>
#include <lfq/channel.hpp>
#include <lfq/elimination_stack.hpp>
#include <lfq/ms_queue.hpp>
#include <lfq/segment_queue.hpp>
#include <lfq/treiber_stack.hpp>

#include "relacy_platform.hpp"

namespace {

using model::Platform;
using Hazards = lfq::BasicHazardPointers<Platform>;
using Epochs = lfq::BasicEpochs<Platform>;

// Plain data that the checker watches. A slot outlives the values in it, so a value's accesses are
// charged to its address: that is how overwriting a slot too early shows as a race.
class Item {
 public:
  struct Memory {
    std::array<const Item*, 64> addresses{};
    std::array<rl::var<int>, 64> contents;
  };
  static inline Memory* memory = nullptr;

  explicit Item(int id = 0) : id_(id) {}
  Item(Item&& other) noexcept : id_(other.id_) { *this = std::move(other); }
  Item& operator=(Item&& other) noexcept {
    other.touch();
    touch();
    id_ = other.id_;
    return *this;
  }
  [[nodiscard]] int id() const { return id_; }

  // Only rings and pools reuse a place; elsewhere a new value may be at a freed one's address.
  static inline bool places_are_reused = false;

 private:
  void touch() {
    own_($) = 1;
    if (!places_are_reused) return;
    auto& addresses = memory->addresses;
    auto* place = std::find(addresses.begin(), addresses.end(), this);
    if (place == addresses.end()) place = std::find(addresses.begin(), addresses.end(), nullptr);
    RL_ASSERT(place != addresses.end());
    *place = this;
    memory->contents[place - addresses.begin()]($) = 1;
  }

  int id_;
  rl::var<int> own_;
};

template <typename Container>
constexpr bool is_bounded = requires(Container container) {
  container.capacity();
};

// Sets up what a process and its threads would have, around a scenario.
template <typename Scenario, int Threads>
struct Run : rl::test_suite<Run<Scenario, Threads>, Threads> {
  Item::Memory memory;
  std::optional<Scenario> scenario;

  void before() {
    Item::memory = &memory;
    model::globals = {};
    model::locals = {};
    // A function's static is initialised before any thread uses it; do the same here.
    Hazards::collect();
    { const Epochs::Guard guard; }
    model::locals.at(rl::thread_index()).close();
    model::locals = {};
    scenario.emplace();
  }
  void thread(unsigned index) {
    scenario->run(static_cast<int>(index));
    model::locals[index].close();
  }
  void after() {
    scenario->check();
    scenario.reset();
    model::globals.close();
  }
};

constexpr int items_each = 3;

// Every item arrives once, and at each consumer of a queue in its producer's order.
template <int Producers, int Consumers, bool Ordered>
struct Ledger {
  std::array<int, std::size_t{Producers} * items_each> times_seen{};
  std::array<std::array<int, Producers>, Consumers> next_serial{};
  int taken = 0;

  void record(int consumer, const Item& item) {
    int& next = next_serial[consumer][item.id() / items_each];
    RL_ASSERT(!Ordered || item.id() % items_each >= next);
    next = item.id() % items_each + 1;
    ++times_seen.at(item.id());
    ++taken;
  }
  [[nodiscard]] bool complete() const { return taken >= Producers * items_each; }
  void check() const {
    for (const int times : times_seen) RL_ASSERT(times == 1);
  }
};

enum Style { queue, stack, bursts };

template <typename Container, int Producers, int Consumers, Style TheStyle>
struct Transfer : Ledger<Producers, Consumers, TheStyle != stack> {
  static constexpr int threads = Producers + Consumers;
  Container container = make();

  static Container make() {
    Item::places_are_reused = is_bounded<Container>;
    if constexpr (is_bounded<Container>) {
      return Container{2};
    } else {
      return {};
    }
  }

  void run(int thread) {
    thread < Producers ? produce(thread * items_each) : consume(thread - Producers);
  }

  void produce(int first) {
    std::array<Item, items_each> items{Item{first}, Item{first + 1}, Item{first + 2}};
    for (std::span<Item> rest{items}; !rest.empty();) {
      std::size_t count = 1;
      if constexpr (TheStyle == bursts) {
        count = container.push_burst(rest);
      } else if constexpr (is_bounded<Container>) {
        count = container.try_push(std::move(rest[0])) ? 1 : 0;
      } else {
        container.push(std::move(rest[0]));
      }
      rest = rest.subspan(count);
      if (count == 0) rl::yield(1, $);
    }
  }

  void consume(int consumer) {
    for (std::array<Item, 2> items; !this->complete();) {
      std::size_t count = 0;
      if constexpr (TheStyle == bursts) {
        count = container.pop_burst(items);
      } else if (auto item = container.try_pop()) {
        items[count++] = std::move(*item);
      }
      for (std::size_t i = 0; i < count; ++i) this->record(consumer, items[i]);
      if (count == 0) rl::yield(1, $);
    }
  }
};

// The last sender to finish closes the channel; a lost wake-up leaves a thread asleep for ever.
template <typename Ring, int Senders, int Receivers>
struct WakeUp : Ledger<Senders, Receivers, true> {
  static constexpr int threads = Senders + Receivers;
  lfq::Channel<Item, Ring, Platform> channel{1};
  rl::atomic<int> sending{Senders};

  WakeUp() { Item::places_are_reused = false; }

  void run(int thread) {
    if (thread >= Senders) {
      while (const auto item = channel.receive()) this->record(thread - Senders, *item);
      return;
    }
    for (int serial = 0; serial < items_each; ++serial) {
      RL_ASSERT(channel.send(Item{thread * items_each + serial}) == lfq::ChannelStatus::ok);
    }
    if (sending.fetch_sub(1, rl::mo_acq_rel, $) == 1) channel.close();
  }
};

using Spsc = lfq::SpscRing<Item, Platform>;
using Mpmc = lfq::MpmcRing<Item, lfq::NoBackoff, Platform>;

struct CloseRace {
  static constexpr int threads = 3;
  lfq::Channel<Item, Mpmc, Platform> channel{1};
  int accepted = 0;
  int received = 0;

  CloseRace() { Item::places_are_reused = false; }

  void run(int thread) {
    if (thread == 0) channel.close();
    while (thread == 1 && accepted < 2 && channel.send(Item{}) == lfq::ChannelStatus::ok)
      ++accepted;
    while (thread == 2 && channel.receive()) ++received;
  }
  void check() const { RL_ASSERT(received == accepted); }
};

struct Check {
  const char* name;
  bool (*simulate)(rl::test_params&);
};

template <typename Scenario>
constexpr Check check(const char* name) {
  return {name, [](rl::test_params& params) {
            return rl::simulate<Run<Scenario, Scenario::threads>>(params);
          }};
}

using lfq::NoBackoff;
constexpr std::array checks{
    check<Transfer<Spsc, 1, 1, queue>>("SpscRing"),
    check<Transfer<Spsc, 1, 1, bursts>>("SpscRing bursts"),
    check<Transfer<Mpmc, 2, 2, queue>>("MpmcRing"),
    check<Transfer<Mpmc, 2, 2, bursts>>("MpmcRing bursts"),
    check<Transfer<lfq::MsQueue<Item, Hazards, NoBackoff>, 2, 2, queue>>("MsQueue hazards"),
    check<Transfer<lfq::MsQueue<Item, Epochs, NoBackoff>, 2, 2, queue>>("MsQueue epochs"),
    check<Transfer<lfq::SegmentQueue<Item, Hazards, 2>, 2, 2, queue>>("SegmentQueue"),
    check<Transfer<lfq::TreiberStack<Item, Hazards, NoBackoff>, 2, 2, stack>>("TreiberStack"),
    check<Transfer<lfq::EliminationStack<Item, Hazards, NoBackoff, 1>, 2, 2, stack>>("Elimination"),
    check<Transfer<lfq::BoundedStack<Item, NoBackoff, Platform>, 2, 2, stack>>("BoundedStack"),
    check<WakeUp<Spsc, 1, 1>>("SpscChannel"),
    check<WakeUp<Mpmc, 2, 2>>("Channel"),
    check<CloseRace>("Channel close"),
};

}  // namespace

int main(int argc, char** argv) {
  const bool weakened = argc == 3;
  if (weakened) {
    model::weakened_file = argv[1];
    model::weakened_line = std::strtoul(argv[2], nullptr, 10);
  }
  int failures = 0;
  for (const Check& check : checks) {
    for (const rl::iteration_t schedules : {200, 30'000}) {
      // A short run tells whether this scenario reaches the weakened line at all.
      if (weakened && schedules > 200 && !std::exchange(model::weakening_was_reached, false)) break;
      rl::ostringstream report;
      rl::test_params params;
      params.iteration_count = schedules;
      params.execution_depth_limit = 20'000;
      params.output_stream = params.progress_stream = &report;
      const bool passed = check.simulate(params);
      if (passed && (weakened || schedules == 200)) continue;
      std::cout << (passed ? "ok " : "FAILED ") << check.name << ": "
                << (passed ? "no fault found" : rl::test_result_str(params.test_result))
                << std::endl;
      if (weakened) std::_Exit(1);
      if (!passed) std::cout << report.str();
      failures += passed ? 0 : 1;
      break;
    }
  }
  return failures == 0 ? 0 : 1;
}
