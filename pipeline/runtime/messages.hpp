// What the control thread and the lcores say to each other, on Michael-Scott queues.
#pragma once

#include <memory>
#include <variant>

#include <lfq/ms_queue.hpp>

#include "stages/base/waker.hpp"
#include "stages/parse_stage.hpp"
#include "stages/rx_stage.hpp"

namespace ringpipe {

struct TxQueue;

// Brings every lcore to rest, with no packet between RX and the outputs' rings, so that inputs and
// steering can change without a packet lost or overtaken. The kernel's rings hold what arrives
// meanwhile. The lcores do this among themselves, so it takes no longer than they need to wake.
struct Standstill {
  enum class Outcome { pending, reached, agreed, given_up };

  Standstill(std::size_t lcores, Time its_deadline, std::unique_ptr<TunnelPorts> its_tunnels)
      : receiving(lcores),
        parsing(lcores),
        sending(lcores),
        deadline(its_deadline),
        tunnels(std::move(its_tunnels)) {}

  // How many lcores have not yet emptied their RX stage, their parse stage, and stopped polling.
  std::atomic<std::size_t> receiving, parsing, sending;
  std::atomic<Outcome> outcome{Outcome::pending};
  Time deadline;  // a stalled output can keep a parse stage from emptying
  std::unique_ptr<TunnelPorts>
      tunnels;  // if set, the last lcore to stop exchanges it for the process's
};

// All that a start or a reload changes on one lcore. The lcore exchanges the parts for its own, so
// the control thread frees the old ones. An lcore answers only between bursts, so once all have
// answered, none uses the old rules.
struct LcoreChange {
  std::shared_ptr<Standstill> standstill;  // null if the inputs stay as they are
  std::optional<RxStage::Wiring> wiring;
  std::vector<Source*> retired_sources;
  std::optional<ParseStage::Change> parse;
  std::vector<TxQueue*> added_queues;
};

namespace message {
struct Drain {};  // take no more packets in
struct Stop {};
// An lcore answers each swap with what it replaced, which the control thread then frees.
struct SwapCaptures {
  CapturePoints::Feeds feeds;
};
struct SwapShunts {
  std::shared_ptr<const ShuntSet> shunts;
};
struct ListFlows {
  std::shared_ptr<FlowListing> listing;
};
struct ScrubFlows {
  std::shared_ptr<FlowScrub> scrub;
};

// Each of these is answered with Done.
struct Switch {
  std::shared_ptr<LcoreChange> change;
};
struct AddTxQueue {
  TxQueue* queue;
};
struct RemoveTxQueue {
  TxQueue* queue;
};
struct AbandonRemovedOutputs {};

struct Done {};
struct InputsEnded {};  // it only wakes the control thread
struct Finished {};
struct Resumed {};  // it had finished, and has been given a queue
}  // namespace message

using Command =
    std::variant<message::Drain, message::Stop, message::Switch, message::SwapCaptures,
                 message::SwapShunts, message::ListFlows, message::ScrubFlows, message::AddTxQueue,
                 message::RemoveTxQueue, message::AbandonRemovedOutputs>;
using Report = std::variant<message::SwapCaptures, message::SwapShunts, message::Done,
                            message::InputsEnded, message::Finished, message::Resumed>;

// From every lcore to the control thread, whose poll the descriptor ends.
class Reports {
 public:
  void send(Report report) {
    queue_.push(std::move(report));
    eventfd_write(event_.get(), 1);
  }

  template <typename Visit>
  void receive(Visit visit) {
    eventfd_t count = 0;
    eventfd_read(event_.get(), &count);
    while (std::optional<Report> report = queue_.try_pop()) visit(*report);
  }

  [[nodiscard]] int descriptor() const { return event_.get(); }

 private:
  lfq::MsQueue<Report> queue_;
  Descriptor event_{eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)};
};

}  // namespace ringpipe
