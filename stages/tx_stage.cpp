#include "stages/tx_stage.hpp"

#include <rte_cycles.h>

namespace ringpipe {

void TxStage::add_tx_queue(config::PortId port, PacketRing& ring, std::unique_ptr<Sink> sink) {
  const Finish finish = setting_.offloads ? sink->finishing() : Finish::nothing;
  tx_queues_.push_back(
      std::make_unique<TxQueue>(TxQueue{port, RingReader{ring}, std::move(sink), finish}));
}

std::size_t TxStage::poll() {
  std::size_t moved = 0;
  finished_ = true;
  has_backlog_ = false;
  for (const auto& tx_queue : tx_queues_) {
    if (tx_queue->done) continue;
    const std::size_t served = serve(*tx_queue);
    moved += served;
    has_backlog_ =
        has_backlog_ || served == burst_size || (served != 0 && tx_queue->input.has_backlog());
    finished_ = finished_ && tx_queue->done;
  }
  return moved;
}

std::size_t TxStage::serve(TxQueue& tx_queue) {
  const bool down =
      (setting_.links_down.load(std::memory_order_relaxed) & config::port_bit(tx_queue.port)) != 0;
  if (tx_queue.pending.empty()) {
    tx_queue.pending =
        Packets{tx_queue.room}.first(tx_queue.input.take(tx_queue.room, tx_queue.finish, ledger_));
    if (tx_queue.pending.empty()) {
      const bool ended = tx_queue.input.ended();
      tx_queue.done = tx_queue.sink->flush(ended) && ended;
      return 0;
    }
    if (!down) captures_.sent(tx_queue.pending, tx_queue.port);
  }
  return down ? lose_to_down_link(tx_queue) : send(tx_queue);
}

std::size_t TxStage::send(TxQueue& tx_queue) {
  tx_queue.down_since = 0;
  // The sink frees what it takes, so a timed packet is looked for first.
  std::size_t timed = tx_queue.pending.size();
  std::uint64_t bytes = 0;
  for (std::size_t i = 0; i < tx_queue.pending.size(); ++i) {
    bytes += tx_queue.pending[i]->pkt_len;
    if ((tx_queue.pending[i]->ol_flags & is_timed) != 0) [[unlikely]] {
      timed = i;
    }
  }
  const std::uint64_t start =
      timed < tx_queue.pending.size() ? meta(tx_queue.pending[timed]).received_at : 0;
  const std::size_t taken = tx_queue.sink->send(tx_queue.pending, bytes, ledger_);
  if (timed < taken) {
    const auto cycles = static_cast<double>(std::max(rte_rdtsc(), start) - start);
    latency_.add(static_cast<Time>(cycles * second / static_cast<double>(rte_get_tsc_hz())));
  }
  tx_queue.pending = tx_queue.pending.subspan(taken);
  return taken;
}

std::size_t TxStage::lose_to_down_link(TxQueue& tx_queue) {
  if (setting_.waits) {
    const Time now = steady_time();
    if (tx_queue.down_since == 0) tx_queue.down_since = now;
    if (now - tx_queue.down_since < link_patience) return 0;
  }
  ledger_.drop(tx_queue.pending, DropReason{"link_down"}, {.output = tx_queue.port});
  return std::exchange(tx_queue.pending, {}).size();
}

void TxStage::prepare(Wait& wait) {
  for (const auto& tx_queue : tx_queues_) {
    if (tx_queue->done) continue;
    if (!tx_queue->pending.empty() || tx_queue->input.ended()) wait.polls = true;
    tx_queue->sink->prepare(wait);
  }
}

void TxStage::abandon() {
  for (const auto& tx_queue : tx_queues_) {
    const DropSite site{.output = tx_queue->port};
    ledger_.drop(std::exchange(tx_queue->pending, {}), DropReason{"shutdown"}, site);
    tx_queue->input.abandon(ledger_, site);
  }
}

}  // namespace ringpipe
