#include "pipeline/runtime/lcore.hpp"

#include <thread>

#include <rte_cycles.h>

namespace ringpipe {
namespace {

// An idle lcore spins, then gives way to whoever shares its CPU, then sleeps.
constexpr Time spin_time = 5 * microsecond;
constexpr Time yield_time = 50 * microsecond;
constexpr Time long_yield = millisecond;
constexpr Time time_without_yields = 50 * millisecond;
// A device that cannot wake it is polled, less often the longer it has been quiet. The longest nap
// is about what 1,024 descriptors hold at half a million packets a second.
constexpr Time shortest_nap = 20 * microsecond;
constexpr Time longest_nap = 2 * millisecond;
constexpr Time longest_sleep = 500 * millisecond;  // so that /healthz can tell sleep from a hang

// Copies and segments make many bursts of one, so a stage with a backlog goes again before RX does.
constexpr int most_repeats = 16;

}  // namespace

void Lcore::send(Command command) {
  inbox_.push(std::move(command));
  has_mail_ = true;
  waker.wake();
}

void Lcore::run() {
  const double cycle_time = double{second} / static_cast<double>(rte_get_tsc_hz());
  std::uint64_t start = rte_rdtsc();
  std::uint64_t last_work = start;
  while (!stopped_) {
    last_poll_.set(start);
    if (has_mail_.load(std::memory_order_relaxed)) obey_orders();
    if (poll_stages() != 0) {
      last_work = rte_rdtsc();
      busy_cycles_.add(last_work - start);
      start = last_work;
    } else {
      report_progress();
      rest(static_cast<Time>(static_cast<double>(start - last_work) * cycle_time));
      start = rte_rdtsc();
    }
  }
  // Release: pairs with the acquire in abandon. The EAL's own wait gives the same order, but
  // ThreadSanitizer cannot see into it.
  ended_.store(true, std::memory_order_release);
}

void Lcore::abandon() {
  static_cast<void>(ended_.load(std::memory_order_acquire));
  for (Stage* const stage : stages()) {
    if (stage != nullptr) stage->abandon();
  }
}

std::size_t Lcore::poll_stages() {
  EarlyCutter* const cutter = rx && parse ? parse->early_cutter() : nullptr;
  if (rx) rx->cut_early_by(cutter);
  std::size_t moved = rx ? rx->poll() : 0;
  if (cutter != nullptr) moved += cutter->take_count();
  if (rx && parse) parse->expect_own(rx->take_kept());
  for (int round = 0; round < most_repeats; ++round) {
    moved += parse ? parse->poll() : 0;
    for (int repeat = 0; tx && repeat < most_repeats; ++repeat) {
      moved += tx->poll();
      if (!tx->has_backlog()) break;
    }
    if (!parse || !parse->has_backlog()) break;
  }
  return moved;
}

void Lcore::obey_orders() {
  has_mail_.exchange(false);
  while (std::optional<Command> command = inbox_.try_pop()) {
    orders_.add(1);
    std::visit([this](auto& order) { obey(order); }, *command);
  }
}

void Lcore::obey(message::Drain& /*order*/) {
  if (rx) rx->drain();
  if (parse) parse->drain();
}

void Lcore::obey(message::Stop& /*order*/) { stopped_ = true; }

void Lcore::obey(message::Switch& order) {
  const std::shared_ptr<Standstill>& standstill = order.change->standstill;
  if (!standstill || come_to(*standstill, *order.change)) apply(*order.change);
  if (rx) rx->resume();
  if (parse) parse->resume();
  order.change.reset();
  reports_.send(message::Done{});
}

// True if every lcore has come to rest; otherwise all go on as they were.
bool Lcore::come_to(Standstill& standstill, const LcoreChange& next) {
  using Outcome = Standstill::Outcome;
  const Time began = steady_time();
  const auto decide = [&](Outcome outcome) {
    Outcome undecided = Outcome::pending;
    return standstill.outcome.compare_exchange_strong(undecided, outcome);
  };
  const auto wait_until = [&](bool polls, auto is_done) {
    while (standstill.outcome != Outcome::given_up && !is_done()) {
      last_poll_.set(rte_rdtsc());
      const Time now = steady_time();
      if (now > standstill.deadline) decide(Outcome::given_up);
      if (polls && poll_stages() != 0) continue;
      now - began < long_yield
          ? lfq::Native::yield()
          : std::this_thread::sleep_for(std::chrono::nanoseconds{shortest_nap});
    }
  };
  if (next.wiring) rx->pause(*next.wiring);
  wait_until(true, [this] { return !rx || rx->is_at_rest(); });
  --standstill.receiving;
  wait_until(true, [&] { return standstill.receiving == 0; });
  if (next.parse) parse->pause(*next.parse);
  wait_until(true, [this] { return !parse || parse->is_at_rest(); });
  --standstill.parsing;
  wait_until(true, [&] { return standstill.parsing == 0; });
  if (--standstill.sending == 0 && decide(Outcome::reached)) {
    if (standstill.tunnels) std::swap(tunnel_ports, *standstill.tunnels);
    standstill.outcome = Outcome::agreed;
  }
  wait_until(false, [&] { return standstill.outcome == Outcome::agreed; });
  return standstill.outcome == Outcome::agreed;
}

void Lcore::apply(LcoreChange& change) {
  for (Source* const source : change.retired_sources) rx->retire(*source);
  if (change.wiring) {
    rx->rewire(*change.wiring);
    has_inputs_ = true;
  }
  if (change.parse) parse->apply(*change.parse);
  for (TxQueue* const queue : change.added_queues) add_queue(*queue);
}

void Lcore::obey(message::SwapCaptures& order) {
  reports_.send(message::SwapCaptures{captures.swap_feeds(std::move(order.feeds))});
}

void Lcore::obey(message::SwapShunts& order) {
  reports_.send(message::SwapShunts{parse->flows()->swap_shunts(std::move(order.shunts))});
}

void Lcore::obey(message::ListFlows& order) {
  parse->flows()->start_listing(std::move(order.listing));
}

void Lcore::obey(message::ScrubFlows& order) {
  parse->flows()->start_scrub(std::move(order.scrub));
}

void Lcore::add_queue(TxQueue& queue) {
  tx->add_queue(queue);
  if (std::exchange(reported_finish_, false)) reports_.send(message::Resumed{});
}

void Lcore::obey(message::AddTxQueue& order) {
  add_queue(*order.queue);
  reports_.send(message::Done{});
}

void Lcore::obey(message::RemoveTxQueue& order) {
  tx->remove_queue(*order.queue);
  reports_.send(message::Done{});
}

void Lcore::obey(message::AbandonRemovedOutputs& /*order*/) {
  parse->outputs().abandon_removed();
  reports_.send(message::Done{});
}

void Lcore::report_progress() {
  const auto done = [](const auto& stage) { return !stage || stage->finished(); };
  if (has_inputs_.load(std::memory_order_relaxed) && (!rx || !rx->has_live_source())) {
    has_inputs_ = false;
    reports_.send(message::InputsEnded{});
  }
  if (done(rx) && done(parse) && done(tx) && !std::exchange(reported_finish_, true))
    reports_.send(message::Finished{});
}

// Yielding to a busy neighbour forfeits a whole time slice, whereas a sleeper is woken at once. So
// after a long yield the lcore sleeps instead, for a while.
bool Lcore::try_yield() {
  const Time before = steady_time();
  if (before < next_yield_) return false;
  lfq::Native::yield();
  if (steady_time() - before > long_yield) next_yield_ = before + time_without_yields;
  return true;
}

void Lcore::rest(Time idle) {
  if (stopped_) return;
  const bool at_once = rx && rx->is_coalescing();
  if (!at_once && !shares_cpu_ && (idle < spin_time || (!sleeps_ && !reported_finish_)))
    return lfq::Native::pause();
  if (!sleeps_ && !reported_finish_) return lfq::Native::yield();
  if (!at_once && idle < yield_time && try_yield()) return;

  waker.announce_sleep();
  if (has_mail_ || poll_stages() != 0) return waker.stay_awake();
  report_progress();
  wait_.descriptors.clear();
  wait_.timeout = longest_sleep;
  wait_.polls = false;
  for (Stage* const stage : stages()) {
    if (stage != nullptr) stage->prepare(wait_);
  }
  if (wait_.polls) wait_.at_most(std::clamp(idle / 8, shortest_nap, longest_nap));
  waker.sleep(wait_);
}

}  // namespace ringpipe
