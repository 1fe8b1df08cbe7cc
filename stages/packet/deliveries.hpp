// Tells the flow tables what became of the packets that the rules sent. Only exceptions are
// reported, so a packet that leaves costs nothing here. A table learns that no more reports will
// come by asking the TX stages to settle everything that was sent before some moment.
#pragma once

#include <atomic>
#include <deque>
#include <lfq/mpmc_ring.hpp>
#include <memory>

#include "config/limits.hpp"
#include "stages/base/drop_reason.hpp"
#include "stages/base/waker.hpp"
#include "stages/packet/ticket.hpp"

namespace ringpipe {

class Deliveries {
 public:
  using Moment = std::uint64_t;  // milliseconds of the steady clock

  // A ticket, with the output and the event in its spare bits.
  class Report {
   public:
    // Events below these are the indexes of drop reasons.
    static constexpr std::size_t doubted = 126, split = 127;

    Report(Ticket its_ticket, std::size_t output, std::size_t event) : ticket(its_ticket) {
      ticket.spare = event * config::limits::ports + output;
    }
    [[nodiscard]] config::PortId output() const { return ticket.spare % config::limits::ports; }
    [[nodiscard]] std::size_t event() const { return ticket.spare / config::limits::ports; }

    Ticket ticket;
  };

  // One flow table's reports.
  struct Inbox {
    static constexpr std::size_t capacity = std::size_t{1} << 17;
    static constexpr std::size_t memory = capacity * 2 * sizeof(Report);

    lfq::MpmcRing<Report> reports{capacity};
    // The outputs at which packets may have been lost that no report names.
    alignas(128) std::atomic<config::PortSet> in_doubt{0};
  };

  // What one TX stage has settled at each output.
  struct Progress {
    explicit Progress(Waker& its_waker) : waker(its_waker) {
      for (std::atomic<Moment>& moment : settled) moment = never;
    }

    Waker& waker;
    std::array<std::atomic<Moment>, config::limits::ports> settled;
  };

  // Nothing counts as settled while a reload moves outputs, since some then have no TX stage.
  class Pause {
   public:
    explicit Pause(Deliveries& deliveries) : is_paused_(deliveries.is_paused_) {
      is_paused_ = true;
    }
    Pause(const Pause&) = delete;
    Pause& operator=(const Pause&) = delete;
    ~Pause() { is_paused_ = false; }

   private:
    std::atomic<bool>& is_paused_;
  };

  static Moment now() { return steady_time() / millisecond; }

  // Before the lcores start.
  Progress& add_tx_stage(Waker& waker) { return progress_.emplace_back(waker); }
  // Before that parse stage gives out any ticket.
  Inbox& inbox(std::size_t stage) {
    if (!inboxes_[stage]) inboxes_[stage] = std::make_unique<Inbox>();
    stages_ = std::max(stages_.load(), stage + 1);
    return *inboxes_[stage];
  }

  // Any thread may report.
  void lose(Ticket ticket, config::PortId output, DropReason reason) {
    post({ticket, output, reason.index()});
  }
  // The packet counts as sent, but its sensor may not have got it.
  void doubt(Ticket ticket, config::PortId output) { post({ticket, output, Report::doubted}); }
  void doubt_all(config::PortId output) {
    for (std::size_t stage = 0; stage < stages_; ++stage)
      inboxes_[stage]->in_doubt |= config::port_bit(output);
  }
  // One more packet has been cut from this one.
  void split(Ticket ticket, config::PortId output) { post({ticket, output, Report::split}); }

  // Asks the TX stages to settle all that is in their rings now.
  void ask(Moment now) {
    Moment before = asked_;
    while (before < now && !asked_.compare_exchange_weak(before, now)) continue;
    for (Progress& stage : progress_) stage.waker.wake();
  }
  [[nodiscard]] Moment asked() const { return asked_.load(std::memory_order_acquire); }
  // What was sent to the output before this moment has left, or its report has been posted.
  [[nodiscard]] Moment settled(config::PortId output) const {
    Moment least = never;
    for (const Progress& stage : progress_) least = std::min(least, stage.settled[output].load());
    return is_paused_ ? 0 : least;
  }

  // When packets were last lost before they reached a flow table, by the wall clock.
  std::atomic<Time> last_input_loss{0};

 private:
  void post(Report report) {
    if (!report.ticket) return;
    Inbox& inbox = *inboxes_[report.ticket.stage];
    if (!inbox.reports.try_push(report)) inbox.in_doubt |= config::port_bit(report.output());
  }

  std::array<std::unique_ptr<Inbox>, config::limits::lcores> inboxes_;
  std::atomic<std::size_t> stages_{0};
  std::deque<Progress> progress_;
  std::atomic<bool> is_paused_{false};
  alignas(128) std::atomic<Moment> asked_{0};
};

}  // namespace ringpipe
