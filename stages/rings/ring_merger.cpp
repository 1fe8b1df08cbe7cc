#include "stages/rings/ring_merger.hpp"

namespace ringpipe {

Time RingMerger::turn_of(const Lane& lane, const Packet* packet) const {
  const bool waits =
      (merged_ & config::port_bit(packet->port)) != 0 && time_of(packet) <= lane.staged_at;
  return waits ? time_of(packet) : 0;
}

// Returns the time up to which no empty lane can still bring a packet.
Time RingMerger::refill(OffloadSupport support, Ledger& ledger) {
  Time limit = never;
  for (Lane& lane : lanes_) {
    if (!lane.staged.empty()) continue;
    const Time reached = lane.horizon != nullptr ? lane.horizon->reached() : never;
    if (lane.staged.refill([&](Packets room) { return lane.reader.take(room, support, ledger); })) {
      lane.staged_at = wall_time();
    } else if (!lane.reader.ended() && reached != lane.stuck_at) {
      limit = std::min(limit, reached);
    }
  }
  return limit;
}

RingMerger::Lane* RingMerger::earliest() {
  Lane* best = nullptr;
  for (Lane& lane : lanes_) {
    if (lane.staged.empty()) continue;
    if (best == nullptr ||
        turn_of(lane, lane.staged.front()) < turn_of(*best, best->staged.front()))
      best = &lane;
  }
  return best;
}

std::size_t RingMerger::merge(Packets room, OffloadSupport support, Ledger& ledger) {
  std::size_t count = 0;
  std::size_t segments = 0;
  Time limit = refill(support, ledger);
  while (count < room.size() && segments < segments_per_burst) {
    Lane* const lane = earliest();
    if (lane == nullptr) break;
    if (turn_of(*lane, lane->staged.front()) > limit) {
      ask_for_horizons();
      break;
    }
    room[count] = lane->staged.pop();
    segments += room[count++]->nb_segs;
    if (lane->staged.empty()) limit = refill(support, ledger);
  }
  if (count != 0) patience_.renew();
  return count;
}

void RingMerger::ask_for_horizons() {
  Time newest = 0;
  for (const Lane& lane : lanes_) {
    if (!lane.staged.empty())
      newest =
          std::max({newest, turn_of(lane, lane.staged.front()), turn_of(lane, lane.staged.back())});
  }
  const bool gives_up = patience_.is_spent();
  for (Lane& lane : lanes_) {
    if (gives_up) lane.staged_at = 0;
    if (!lane.staged.empty() || lane.horizon == nullptr) continue;
    lane.horizon->ask_for(newest);
    if (gives_up) lane.stuck_at = lane.horizon->reached();
  }
}

bool RingMerger::ended() const {
  return std::ranges::all_of(
      lanes_, [](const Lane& lane) { return lane.reader.ended() && lane.staged.empty(); });
}

bool RingMerger::is_waiting() const {
  return std::ranges::any_of(lanes_, [](const Lane& lane) { return !lane.staged.empty(); });
}

void RingMerger::abandon(Ledger& ledger) {
  for (Lane& lane : lanes_) {
    lane.staged.abandon(ledger);
    lane.reader.abandon(ledger);
  }
}

}  // namespace ringpipe
