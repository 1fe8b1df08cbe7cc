// Moves packets from each output's ring to its sink. One output never holds up another.
#pragma once

#include <deque>

#include "stages/base/latency.hpp"
#include "stages/ports/port.hpp"
#include "stages/rings/ring_reader.hpp"
#include "stages/rings/stage.hpp"

namespace ringpipe {

class TxStage final : public Stage {
 public:
  // With `when_full: wait`, how long packets wait for a link to come up.
  static constexpr Time link_patience = 5 * second;

  struct Setting {
    bool waits;
    bool offloads;
    config::PortSet file_inputs;
    const std::atomic<config::PortSet>& links_down;
  };

  TxStage(CapturePoints& captures, const Setting& setting)
      : Stage(captures), captures_(captures), setting_(setting) {}

  void add_queue(Port& port, unsigned index, PacketRing& ring);

  std::size_t poll() override;
  void prepare(Wait& wait) override;
  void abandon() override;

  // A sink that is keeping up has more coming than one burst a poll.
  [[nodiscard]] bool has_backlog() const { return has_backlog_; }
  [[nodiscard]] const LatencyHistogram& latency() const { return latency_; }

 private:
  struct TxQueue {
    Port& port;
    RingReader input;
    std::unique_ptr<Sink> sink;
    std::array<Packet*, burst_size> room{};
    Packets pending{};
    Time down_since = 0;
    bool done = false;
  };

  std::size_t serve(TxQueue& queue);
  std::size_t send(TxQueue& queue);
  Sink::Outcome offer(TxQueue& queue);
  Sink::Outcome offer_and_capture(TxQueue& queue);
  std::size_t lose_to_down_link(TxQueue& queue);

  CapturePoints& captures_;
  Setting setting_;
  std::vector<std::unique_ptr<TxQueue>> queues_;
  bool has_backlog_ = false;
  LatencyHistogram latency_;
};

}  // namespace ringpipe
