#include "stages/parse_stage.hpp"

#include "stages/ports/remote/flow_entropy.hpp"

namespace ringpipe {

ParseStage::ParseStage(CapturePoints& captures, const Setting& setting)
    : Stage(captures),
      setting_(setting),
      router_(ledger_, setting.index, setting.output_states),
      intake_(setting.intake) {
  if (setting.sheds) outputs().shed_when_full();
}

void ParseStage::apply(Change& change) {
  if (change.input) input_ = *change.input;
  if (change.flows != nullptr) router_.report_to(*(flows_ = change.flows));
  outputs().remove_writers(change.removed_outputs);
  for (const auto& [port, writer] : change.added_outputs) outputs().add_writer(port, *writer);
  rules_.swap(change.rules);
  router_.follow(*rules_, change.room);
  const bool cuts_early = rules_->cuts_early() && setting_.shares_lcore_with_rx;
  router_.hint_to(cuts_early ? &early_cutter_.hints : nullptr);
  if (cuts_early) early_cutter_.follow(*rules_, *flows_);
}

std::size_t ParseStage::poll() {
  if (flows_ == nullptr) return route_burst();
  const std::size_t moved = outputs().blocked() || flows_->can_track() ? route_burst() : 0;
  const bool is_blocked = outputs().blocked();
  if (!is_blocked) flows_->finish_burst();
  return moved + flows_->maintain(moved == 0, is_blocked);
}

inline std::size_t ParseStage::read_input(Packets room) {
  const bool was_closed = input_.ring->closed();
  const Packets packets = room.first(input_.ring->pop(room, *input_.reader));
  has_input_ended_ = is_draining_ && was_closed && packets.empty();
  // Packets that have stayed on this lcore are in its cache already.
  if (!input_.is_from_other_lcores || 4 * own_packets_ > 3 * packets.size()) return packets.size();
  if (setting_.shares_lcore_with_tx) {
    take_over(packets, rules_->reads_payloads());
  } else {
    for (const Packet* const packet : packets) __builtin_prefetch(packet);
  }
  return packets.size();
}

std::size_t ParseStage::route_burst() {
  if (finished_) return 0;
  if (outputs().blocked()) return outputs().flush();

  // Flows see more of finished packets, so only an inline link's super-frames stay whole for them.
  const bool tracks = flows_ != nullptr;
  const Intake::Mode mode{
      rules_->needs_finished_packets() || (tracks && (!rules_->is_inline() || setting_.sheds)),
      setting_.may_hold_fragments && (rules_->needs_whole_flows() || tracks), input_.is_parsed};
  std::size_t moved =
      intake_.take(burst_, mode, ledger_, [this](Packets room) { return read_input(room); });
  if (moved == 0) moved = intake_.release(burst_, has_input_ended_ || must_release_fragments_);
  if (moved == 0 && has_input_ended_) finish();
  if (burst_.size == 0) return moved;

  survey_.count(burst_);
  if (const OwnMirrors* const own = rules_->own_mirrors()) own->drop_from(burst_, ledger_);
  if (burst_.size == 0) return moved;
  if (rules_->needs_flow_entropy()) note_flow_entropy(burst_);
  if (tracks) flows_->track(burst_);
  const bool has_chained = router_.route(*rules_, burst_);
  outputs().flush(has_chained || intake_.may_have_chained());
  return moved;
}

// A file job waits here for its flow records, where a signal can still end it. A live run's flows
// end once the lcores have stopped.
void ParseStage::finish() {
  if (!std::exchange(is_closed_, true)) {
    survey_.finish();
    outputs().close();
  }
  const bool waits = flows_ != nullptr && !setting_.intake.live;
  if (waits) flows_->shut_down();
  finished_ = !waits || (flows_->is_empty() && flows_->is_written());
}

void ParseStage::prepare(Wait& wait) {
  if (outputs().blocked() || (is_closed_ && !finished_)) wait.polls = true;
  if (flows_ != nullptr) flows_->prepare(wait);
  if (intake_.holds_fragments()) wait.at_most(10 * millisecond);
}

void ParseStage::abandon() {
  outputs().abandon();
  intake_.abandon(burst_, ledger_);
  const Packets room = Packets{burst_.packets}.first(burst_size);
  while (const std::size_t count = input_.ring->pop(room, *input_.reader))
    ledger_.drop(room.first(count), DropReason{"shutdown"});
}

}  // namespace ringpipe
