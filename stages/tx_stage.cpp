#include "stages/tx_stage.hpp"

#include <rte_cycles.h>

namespace ringpipe {

void TxStage::add_lane(config::PortId port, Link& link, std::unique_ptr<Sink> sink) {
  const Finish finish = setting_.offloads ? sink->finishing() : Finish::nothing;
  lanes_.push_back(std::make_unique<Lane>(Lane{port, Inlet{link}, std::move(sink), finish}));
}

std::size_t TxStage::poll() {
  std::size_t moved = 0;
  finished_ = true;
  has_backlog_ = false;
  for (const auto& lane : lanes_) {
    if (lane->done) continue;
    const std::size_t served = serve(*lane);
    moved += served;
    has_backlog_ =
        has_backlog_ || served == burst_size || (served != 0 && lane->input.has_backlog());
    finished_ = finished_ && lane->done;
  }
  return moved;
}

std::size_t TxStage::serve(Lane& lane) {
  const bool down =
      (setting_.links_down.load(std::memory_order_relaxed) & config::port_bit(lane.port)) != 0;
  if (lane.pending.empty()) {
    lane.pending = Packets{lane.room}.first(lane.input.take(lane.room, lane.finish, ledger_));
    if (lane.pending.empty()) {
      const bool ended = lane.input.ended();
      lane.done = lane.sink->flush(ended) && ended;
      return 0;
    }
    if (!down) taps_.sent(lane.pending, lane.port);
  }
  return down ? lose_to_down_link(lane) : send(lane);
}

std::size_t TxStage::send(Lane& lane) {
  lane.down_since = 0;
  // The sink frees what it takes, so a timed packet is looked for first.
  std::size_t timed = lane.pending.size();
  std::uint64_t bytes = 0;
  for (std::size_t i = 0; i < lane.pending.size(); ++i) {
    bytes += lane.pending[i]->pkt_len;
    if ((lane.pending[i]->ol_flags & is_timed) != 0) [[unlikely]] {
      timed = i;
    }
  }
  const std::uint64_t start =
      timed < lane.pending.size() ? meta(lane.pending[timed]).received_at : 0;
  const std::size_t taken = lane.sink->send(lane.pending, bytes, ledger_);
  if (timed < taken) {
    const auto cycles = static_cast<double>(std::max(rte_rdtsc(), start) - start);
    latency_.add(static_cast<Time>(cycles * second / static_cast<double>(rte_get_tsc_hz())));
  }
  lane.pending = lane.pending.subspan(taken);
  return taken;
}

std::size_t TxStage::lose_to_down_link(Lane& lane) {
  if (setting_.waits) {
    const Time now = steady_time();
    if (lane.down_since == 0) lane.down_since = now;
    if (now - lane.down_since < link_patience) return 0;
  }
  ledger_.drop(lane.pending, DropReason::link_down, {.output = lane.port});
  return std::exchange(lane.pending, {}).size();
}

void TxStage::prepare(Wait& wait) {
  for (const auto& lane : lanes_) {
    if (lane->done) continue;
    if (!lane->pending.empty() || lane->input.ended()) wait.polls = true;
    lane->sink->prepare(wait);
  }
}

void TxStage::abandon() {
  for (const auto& lane : lanes_) {
    const Blame blame{.output = lane->port};
    ledger_.drop(std::exchange(lane->pending, {}), DropReason::shutdown, blame);
    lane->input.abandon(ledger_, blame);
  }
}

}  // namespace ringpipe
