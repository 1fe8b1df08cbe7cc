// Moves packets from each output's ring to its sink. One output never holds up another.
#pragma once

#include <deque>

#include "stages/inlet.hpp"
#include "stages/latency.hpp"
#include "stages/ports/port.hpp"
#include "stages/stage.hpp"

namespace ringpipe {

class TxStage final : public Stage {
 public:
  // With `when_full: wait`, how long packets wait for a link to come up.
  static constexpr Time link_patience = 5 * second;

  struct Setting {
    bool waits;
    bool offloads;
    const std::atomic<config::PortSet>& links_down;
  };

  TxStage(Taps& taps, const Setting& setting) : Stage(taps), taps_(taps), setting_(setting) {}

  void add_lane(config::PortId port, Link& link, std::unique_ptr<Sink> sink);

  std::size_t poll() override;
  void prepare(Wait& wait) override;
  void abandon() override;

  // A sink that is keeping up has more coming than one burst a poll.
  [[nodiscard]] bool has_backlog() const { return has_backlog_; }
  [[nodiscard]] const LatencyHistogram& latency() const { return latency_; }

 private:
  struct Lane {
    config::PortId port;
    Inlet input;
    std::unique_ptr<Sink> sink;
    Finish finish;
    std::array<Packet*, burst_size> room{};
    Packets pending{};
    Time down_since = 0;
    bool done = false;
  };

  std::size_t serve(Lane& lane);
  std::size_t send(Lane& lane);
  std::size_t lose_to_down_link(Lane& lane);

  Taps& taps_;
  Setting setting_;
  std::vector<std::unique_ptr<Lane>> lanes_;
  bool has_backlog_ = false;
  LatencyHistogram latency_;
};

}  // namespace ringpipe
