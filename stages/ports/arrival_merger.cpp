#include "stages/ports/arrival_merger.hpp"

#include <utility>

namespace ringpipe {

// Reads `all` the empty lanes, or only those that have not been looked at since another was filled.
// False if a packet is just arriving on one, which the others must wait for.
bool ArrivalMerger::refill(Ledger& ledger, bool all) {
  bool is_settled = true;
  for (std::uint64_t fills_before = ~fills_; std::exchange(fills_before, fills_) != fills_;
       all = false) {
    is_settled = true;
    for (Lane& lane : lanes_) {
      if (!lane.staged.empty() || lane.source->ended() || (!all && lane.empty_since_fill == fills_))
        continue;
      const bool closely = must_look_ || earliest() != nullptr;
      const Time began = must_look_ ? wall_time() : 0;
      if (closely) lane.source->look_closely();
      if (lane.staged.refill([&](Packets room) { return lane.source->receive(room, ledger); })) {
        ++fills_;
        lane.read_until = time_of(lane.staged.back());
      } else if (closely && lane.source->is_caught_up()) {
        lane.empty_since_fill = fills_;
        if (must_look_) lane.read_until = began;
      } else if (closely) {
        is_settled = false;
      }
    }
  }
  if (is_settled) patience_.renew();
  return is_settled || patience_.is_spent();
}

ArrivalMerger::Lane* ArrivalMerger::earliest() {
  Lane* best = nullptr;
  for (Lane& lane : lanes_) {
    if (lane.staged.empty()) continue;
    if (best == nullptr || time_of(lane.staged.front()) < time_of(best->staged.front()))
      best = &lane;
  }
  return best;
}

std::size_t ArrivalMerger::receive(Packets room, Ledger& ledger) {
  std::size_t count = 0;
  std::size_t segments = 0;
  for (bool may_go = refill(ledger, true);
       may_go && count < room.size() && segments < segments_per_burst;) {
    Lane* const lane = earliest();
    if (lane == nullptr) break;
    room[count] = lane->staged.pop();
    segments += room[count++]->nb_segs;
    if (lane->staged.empty()) may_go = earliest() != nullptr && refill(ledger, false);
  }
  must_look_ = false;
  may_have_chained_ = segments != count;
  ended_ = std::ranges::all_of(
      lanes_, [](const Lane& lane) { return lane.source->ended() && lane.staged.empty(); });
  return count;
}

Time ArrivalMerger::horizon() const {
  Time time = never;
  for (const Lane& lane : lanes_) {
    if (!lane.staged.empty()) {
      time = std::min(time, time_of(lane.staged.front()));
    } else if (!lane.source->ended()) {
      time = std::min(time, lane.read_until);
    }
  }
  return time;
}

void ArrivalMerger::prepare(Wait& wait) {
  if (earliest() != nullptr) wait.polls = true;
  for (Lane& lane : lanes_) {
    if (!lane.source->ended() && lane.staged.empty()) lane.source->prepare(wait);
  }
}

void ArrivalMerger::drain() {
  for (Lane& lane : lanes_) lane.source->drain();
}

bool ArrivalMerger::is_coalescing() const {
  return std::ranges::any_of(lanes_, [](const Lane& lane) { return lane.source->is_coalescing(); });
}

void ArrivalMerger::abandon(Ledger& ledger) {
  for (Lane& lane : lanes_) lane.staged.abandon(ledger);
}

}  // namespace ringpipe
