#include "stages/ports/arrival_merger.hpp"

#include <utility>

namespace ringpipe {

ArrivalMerger::ArrivalMerger(const std::vector<Source*>& sources, bool by_clock)
    : by_clock_(by_clock) {
  for (Source* const source : sources) lanes_.push_back({source});
}

// Reads `all` the empty lanes, or only those that have not been looked at since another was filled.
// False if a packet is just arriving on one, which the others must wait for.
bool ArrivalMerger::refill(Ledger& ledger, bool all) {
  bool is_settled = true;
  for (std::uint64_t fills_before = ~fills_; std::exchange(fills_before, fills_) != fills_;
       all = false) {
    is_settled = true;
    for (Lane& lane : lanes_) {
      Source& source = *lane.source;
      if (!source.staged.empty() || source.ended() || (!all && lane.empty_since_fill == fills_))
        continue;
      const bool others_wait = earliest() != nullptr;
      if (others_wait) source.look_closely();
      if (source.staged.refill([&](Packets room) { return source.receive(room, ledger); })) {
        ++fills_;
      } else if (others_wait && (source.ended() || source.is_caught_up())) {
        lane.empty_since_fill = fills_;
      } else if (others_wait) {
        is_settled = false;
      }
    }
  }
  if (by_clock_) now_ = wall_time();
  if (is_settled) waited_ = last_look_ = 0;
  return is_settled || has_waited_too_long();
}

// Each look counts for a few milliseconds at most, so a pause of the whole process is no wait.
bool ArrivalMerger::has_waited_too_long() {
  constexpr Time longest_step = 5 * millisecond;
  const Time now = steady_time();
  if (last_look_ != 0) waited_ += std::min(now - last_look_, longest_step);
  last_look_ = now;
  return waited_ > patience;
}

// A packet from the future arrived before the clock was set back, so it goes first.
Source* ArrivalMerger::earliest() const {
  Source* best = nullptr;
  Time best_turn = 0;
  for (const Lane& lane : lanes_) {
    if (lane.source->staged.empty()) continue;
    const Time time = time_of(lane.source->staged.front());
    const Time turn = time <= now_ ? time : 0;
    if (best != nullptr && turn >= best_turn) continue;
    best = lane.source;
    best_turn = turn;
  }
  return best;
}

std::size_t ArrivalMerger::receive(Packets room, Ledger& ledger) {
  std::size_t count = 0;
  std::size_t segments = 0;
  for (bool may_go = refill(ledger, true);
       may_go && count < room.size() && segments < segments_per_burst;) {
    Source* const source = earliest();
    if (source == nullptr) break;
    room[count] = source->staged.pop();
    segments += room[count++]->nb_segs;
    if (source->staged.empty()) may_go = earliest() != nullptr && refill(ledger, false);
  }
  may_have_chained_ = segments != count;
  ended_ =
      std::ranges::all_of(lanes_, [](const Lane& lane) { return lane.source->is_exhausted(); });
  return count;
}

void ArrivalMerger::prepare(Wait& wait) {
  if (earliest() != nullptr) wait.polls = true;
  for (const Lane& lane : lanes_) {
    if (!lane.source->ended() && lane.source->staged.empty()) lane.source->prepare(wait);
  }
}

bool ArrivalMerger::is_coalescing() const {
  return std::ranges::any_of(lanes_, [](const Lane& lane) { return lane.source->is_coalescing(); });
}

}  // namespace ringpipe
