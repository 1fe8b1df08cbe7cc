// A pinned thread that polls its stages, obeys its inbox, and rests when there is nothing to do.
#pragma once

#include "pipeline/runtime/messages.hpp"
#include "stages/parse_stage.hpp"
#include "stages/rx_stage.hpp"
#include "stages/tx_stage.hpp"

namespace ringpipe {

class Lcore {
 public:
  Lcore(Reports& reports, config::Idle idle, bool shares_cpu)
      : reports_(reports), sleeps_(idle == config::Idle::sleep), shares_cpu_(shares_cpu) {
    constexpr std::size_t most_descriptors =
        8192;  // for every port to have all its queues or peers
    wait_.descriptors.reserve(most_descriptors);
  }

  // Until it is told to stop.
  void run();

  // Gives the stages their part of the next state. Once the lcore runs, only it may call this.
  void apply(LcoreChange& change);
  // Once it has stopped: drops what its stages still hold.
  void abandon();

  // The rest is for other threads.
  [[nodiscard]] std::array<Stage*, 3> stages() const { return {rx.get(), parse.get(), tx.get()}; }
  void send(Command command);
  // False once all its inputs have ended.
  [[nodiscard]] bool has_inputs() const { return has_inputs_; }
  [[nodiscard]] std::uint64_t busy_cycles() const { return busy_cycles_.get(); }
  [[nodiscard]] std::uint64_t last_poll() const { return last_poll_.get(); }
  [[nodiscard]] std::uint64_t orders_obeyed() const { return orders_.get(); }

  CapturePoints captures;
  Waker waker;
  std::unique_ptr<RxStage> rx;
  std::unique_ptr<ParseStage> parse;
  std::unique_ptr<TxStage> tx;

 private:
  std::size_t poll_stages();
  void obey_orders();
  void obey(message::Drain& order);
  void obey(message::Stop& order);
  void obey(message::Switch& order);
  void obey(message::SwapCaptures& order);
  void obey(message::SwapShunts& order);
  void obey(message::ListFlows& order);
  void obey(message::ScrubFlows& order);
  void obey(message::AddTxQueue& order);
  void obey(message::RemoveTxQueue& order);
  void obey(message::AbandonRemovedOutputs& order);
  bool come_to(Standstill& standstill, const LcoreChange& next);
  void add_queue(TxQueue& queue);
  void report_progress();
  bool try_yield();
  void rest(Time idle);

  Reports& reports_;
  bool sleeps_;
  bool shares_cpu_;
  lfq::MsQueue<Command> inbox_;
  std::atomic<bool> has_mail_{false};  // cheaper to poll than the queue
  Time next_yield_ = 0;
  bool stopped_ = false;
  std::atomic<bool> ended_{false};
  std::atomic<bool> has_inputs_{true};
  bool reported_finish_ = false;
  Wait wait_;
  alignas(128) Counter busy_cycles_;
  Counter last_poll_;
  Counter orders_;
};

}  // namespace ringpipe
