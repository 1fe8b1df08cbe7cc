// Moves packets from each output's ring to its sink. One output never holds up another.
#pragma once

#include <deque>

#include "config/limits.hpp"
#include "stages/base/latency.hpp"
#include "stages/ports/port.hpp"
#include "stages/rings/ring_reader.hpp"
#include "stages/rings/stage.hpp"

namespace ringpipe {

struct TxQueue;

class TxStage final : public Stage {
 public:
  // With `when_full: wait`, how long packets wait for a link to come up.
  static constexpr Time link_patience = 5 * second;

  TxStage(CapturePoints& captures, bool waits)
      : Stage(captures), captures_(captures), waits_(waits) {
    queues_.reserve(2 * config::limits::ports);  // a reload may replace them all
  }

  // Makes it report losses, and settle what flow tables ask about. `waker` is its lcore's.
  void serve_flows(Deliveries& deliveries, Waker& waker);
  void add_queue(TxQueue& queue);
  // Drops what is still waiting in it.
  void remove_queue(TxQueue& queue);

  std::size_t poll() override;
  void prepare(Wait& wait) override;
  void abandon() override;

  // A sink that is keeping up has more coming than one burst a poll.
  [[nodiscard]] bool has_backlog() const { return has_backlog_; }
  [[nodiscard]] const LatencyHistogram& latency() const { return latency_; }

 private:
  std::size_t serve(TxQueue& queue);
  std::size_t send(TxQueue& queue);
  Sink::Outcome offer(TxQueue& queue);
  Sink::Outcome offer_and_capture(TxQueue& queue);
  std::size_t lose_to_down_link(TxQueue& queue);
  void settle(Deliveries::Moment asked);
  void publish_settled(config::PortId port);

  CapturePoints& captures_;
  bool waits_;
  std::vector<TxQueue*> queues_;
  bool has_backlog_ = false;
  Deliveries* deliveries_ = nullptr;
  Deliveries::Progress* progress_ = nullptr;
  Deliveries::Moment all_settled_ = 0;
  LatencyHistogram latency_;
};

// A ring and the sink that it feeds. The control thread owns it, and lends it to a TX stage.
struct TxQueue {
  TxQueue(Port& its_port, PacketRing& ring, unsigned index)
      : port(its_port), input(ring, {.output = port.id()}), sink(port.sink(index)) {}

  Port& port;
  RingReader input;
  std::unique_ptr<Sink> sink;
  std::array<Packet*, burst_size> room{};
  Packets pending{};
  Time down_since = 0;
  // A moment is settled in two steps: the ring's packets of that time reach the sink, and then the
  // sink passes the mark behind them.
  Deliveries::Moment settled = 0, settling = 0;
  std::optional<std::uint64_t> enqueued_by_then;  // none once the sink has its mark
  Counter cleared;  // the ring's packets that have gone to the sink or been dropped
  Counter taken;    // the packets that the sink has taken, each segment counting as one
  // By reason, the packets that the sink refused, or that met a link that was down.
  std::array<Counter, drop_reasons.size()> refused;
  std::atomic<bool> done{false};  // its ring is closed, and everything has left
};

}  // namespace ringpipe
