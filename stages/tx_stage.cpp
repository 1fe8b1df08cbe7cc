#include "stages/tx_stage.hpp"

#include <rte_cycles.h>

namespace ringpipe {
namespace {

// ThreadSanitizer cannot see a driver let go of a buffer that another output shares. So under it
// the last reference is always ringpipe's own, as during a capture.
#ifdef __SANITIZE_THREAD__
constexpr bool keeps_references = true;
#else
constexpr bool keeps_references = false;
#endif

// Sends the packets before the first that is marked as ringpipe's own mirror, or refuses that one.
Sink::Outcome offer_up_to_own_mirror(Sink& sink, Packets packets) {
  const auto is_marked = [](const Packet* packet) {
    return (packet->ol_flags & is_own_mirror) != 0;
  };
  const Packets others{packets.begin(), std::ranges::find_if(packets, is_marked)};
  if (others.empty()) return {.refused = DropReason{"own_mirror"}};
  return sink.send(others, total_bytes(others));
}

}  // namespace

void TxStage::serve_flows(Deliveries& deliveries, Waker& waker) {
  report_losses_to(deliveries);
  deliveries_ = &deliveries;
  progress_ = &deliveries.add_tx_stage(waker);
}

void TxStage::add_queue(TxQueue& queue) {
  queues_.push_back(&queue);
  finished_ = false;
  all_settled_ = 0;
  publish_settled(queue.port.id());
}

void TxStage::remove_queue(TxQueue& queue) {
  ledger_.lose(std::exchange(queue.pending, {}), DropReason{"shutdown"},
               {.output = queue.port.id()});
  queue.input.abandon(ledger_);
  std::erase(queues_, &queue);
  publish_settled(queue.port.id());
}

void TxStage::publish_settled(config::PortId port) {
  if (progress_ == nullptr) return;
  Deliveries::Moment least = never;
  for (const TxQueue* const queue : queues_) {
    if (queue->port.id() == port && !queue->done) least = std::min(least, queue->settled);
  }
  progress_->settled[port] = least;
}

void TxStage::settle(Deliveries::Moment asked) {
  all_settled_ = asked;
  for (TxQueue* const queue : queues_) {
    if (queue->done || queue->settled >= asked) continue;
    if (queue->settling == queue->settled) {
      queue->settling = asked;
      queue->enqueued_by_then = queue->input.enqueued();
    }
    if (queue->enqueued_by_then && queue->cleared.get() >= *queue->enqueued_by_then) {
      queue->enqueued_by_then.reset();
      queue->sink->mark();
    }
    if (!queue->enqueued_by_then && queue->sink->has_passed_mark()) {
      queue->settled = queue->settling;
      publish_settled(queue->port.id());
    }
    all_settled_ = std::min(all_settled_, queue->settled);
  }
}

std::size_t TxStage::poll() {
  std::size_t moved = 0;
  finished_ = true;
  has_backlog_ = false;
  for (TxQueue* const queue : queues_) {
    if (queue->done) continue;
    const std::size_t served = serve(*queue);
    moved += served;
    has_backlog_ = has_backlog_ || served == burst_size || (served != 0 && queue->input.has_more());
    finished_ = finished_ && queue->done;
    if (queue->done) publish_settled(queue->port.id());
  }
  if (deliveries_ != nullptr && deliveries_->asked() > all_settled_) settle(deliveries_->asked());
  return moved;
}

std::size_t TxStage::serve(TxQueue& queue) {
  if (queue.pending.empty()) {
    if (!queue.input.has_backlog()) queue.cleared.set(queue.input.dequeued());
    const auto support = [&] { return queue.sink->offload_support(); };
    queue.pending = Packets{queue.room}.first(queue.input.take(queue.room, ledger_, support));
    if (queue.pending.empty()) {
      const bool ended = queue.input.ended();
      if (queue.sink->flush(ended) && ended) queue.done = true;
      return 0;
    }
    queue.sink->arrange(queue.pending);
  }
  return queue.port.is_up() ? send(queue) : lose_to_down_link(queue);
}

// Goes on until the burst has left, or the sink is full.
std::size_t TxStage::send(TxQueue& queue) {
  std::size_t moved = 0;
  while (!queue.pending.empty()) {
    const Sink::Outcome outcome =
        keeps_references || captures_.active() ? offer_and_capture(queue) : offer(queue);
    if (outcome.refused == DropReason{"link_down"}) return moved + lose_to_down_link(queue);
    if (outcome.refused) {
      if (outcome.cause != nullptr) queue.port.note_refusal(outcome.cause);
      ledger_.lose(queue.pending.first(1), *outcome.refused, {.output = queue.port.id()});
      queue.refused[outcome.refused->index()].add(1);
    }
    queue.down_since = 0;
    queue.taken.add(outcome.taken);
    const std::size_t gone = outcome.refused ? 1 : outcome.taken;
    if (gone == 0) break;
    queue.pending = queue.pending.subspan(gone);
    moved += gone;
  }
  return moved;
}

Sink::Outcome TxStage::offer(TxQueue& queue) {
  // The sink frees what it takes, so a timed packet is looked for first.
  std::uint64_t bytes = 0;
  std::uint64_t flags = 0;
#pragma GCC unroll 4
  for (const Packet* const packet : queue.pending) {
    bytes += packet->pkt_len;
    flags |= packet->ol_flags;
  }
  if ((flags & is_own_mirror) != 0 && !queue.port.is_device()) [[unlikely]]
    return offer_up_to_own_mirror(*queue.sink, queue.pending);
  if ((flags & is_timed) == 0) return queue.sink->send(queue.pending, bytes);
  std::size_t timed = 0;
  while ((queue.pending[timed]->ol_flags & is_timed) == 0) ++timed;
  const std::uint64_t start = meta(queue.pending[timed]).received_at;
  const Sink::Outcome outcome = queue.sink->send(queue.pending, bytes);
  if (timed < outcome.taken) {
    const auto cycles = static_cast<double>(std::max(rte_rdtsc(), start) - start);
    latency_.add(static_cast<Time>(cycles * second / static_cast<double>(rte_get_tsc_hz())));
  }
  return outcome;
}

// A capture shows only what the sink took, so it keeps a reference until that is known.
Sink::Outcome TxStage::offer_and_capture(TxQueue& queue) {
  std::array<Packet*, burst_size> room{};
  const Packets kept = Packets{room}.first(queue.pending.size());
  std::ranges::copy(queue.pending, kept.begin());
  std::ranges::for_each(kept, share);
  const Sink::Outcome outcome = offer(queue);
  captures_.sent(kept.first(outcome.taken), queue.port.id());
  free_packets(kept);
  return outcome;
}

std::size_t TxStage::lose_to_down_link(TxQueue& queue) {
  if (waits_) {
    const Time now = steady_time();
    if (queue.down_since == 0) queue.down_since = now;
    if (now - queue.down_since < link_patience) return 0;
  }
  ledger_.lose(queue.pending, DropReason{"link_down"}, {.output = queue.port.id()});
  queue.refused[DropReason{"link_down"}.index()].add(queue.pending.size());
  return std::exchange(queue.pending, {}).size();
}

void TxStage::prepare(Wait& wait) {
  for (TxQueue* const queue : queues_) {
    if (queue->done) continue;
    if (!queue->pending.empty() || queue->input.ended()) wait.polls = true;
    if (deliveries_ != nullptr && queue->settled < deliveries_->asked())
      wait.at_most(10 * millisecond);
    queue->sink->prepare(wait);
  }
}

void TxStage::abandon() {
  while (!queues_.empty()) remove_queue(*queues_.front());
}

}  // namespace ringpipe
