#include "stages/ports/interface/frame_chooser.hpp"

namespace ringpipe {

using Fate = WatchTable::Fate;

FrameChooser::FrameChooser(WatchChannel& channel, bool reads_all)
    : channel_(channel),
      held_(reads_all ? nullptr : std::make_unique<HeldFrames>(channel)),
      arrivals_(reads_all ? nullptr : std::make_unique<Arrivals>()) {}

void FrameChooser::follow() {
  if (is_releasing()) return;
  std::shared_ptr<const WatchTable> newest;
  while (auto table = channel_.tables.try_pop()) newest = std::move(*table);
  if (!newest) return;
  previous_ = std::exchange(table_, std::move(newest));
  if (held_) held_->begin_pass();
}

bool FrameChooser::is_read_by_peer(const Sighting& seen, std::size_t line) const {
  return seen.is_ip && !table_->peers->empty() &&
         (table_->has_peer_above(seen.src.address, line) ||
          table_->has_peer_above(seen.dst.address, line));
}

FrameChooser::Chosen FrameChooser::choose(const ReceiveRing::Frame& frame) {
  const WatchTable::Interface interface = table_->find(frame.source.sll_ifindex);
  if (!held_) return {frame, interface.name};
  if (interface.fate == Fate::refuse) return {};

  const Sighting seen{frame, seed_};
  // A stacked interface shows what has come in below it, and what is about to go out there.
  const int origin = frame.is_outgoing() || interface.is_stacked ? arrivals_->origin_of(seen) : 0;
  const bool is_peers = interface.fate == Fate::read && is_read_by_peer(seen, interface.line);
  if (origin == 0 && !is_peers && (!frame.is_outgoing() || interface.is_stacked))
    arrivals_->add(seen);
  const Fate origin_fate = origin != 0 ? table_->find(origin).fate : Fate::refuse;
  if (origin_fate == Fate::hold) held_->note_twin(seen, origin);
  if (interface.fate == Fate::hold) {
    if (origin_fate != Fate::read) held_->add(frame, seen, origin);
    return {};
  }
  if (origin_fate != Fate::read && !is_peers) return {frame, interface.name};
  channel_.twins.add(1);
  return {};
}

// Of two interfaces that are released together, the one that a packet came in on gives it.
FrameChooser::Chosen FrameChooser::release() {
  for (;;) {
    const auto [frame, twin] = held_->next(*table_);
    if (frame.header == nullptr) return {};
    const WatchTable::Interface interface = table_->find(frame.source.sll_ifindex);
    const bool is_read_elsewhere =
        twin != 0 && (previous_->find(twin).fate == Fate::read ||
                      (frame.is_outgoing() && table_->find(twin).fate == Fate::read));
    if (!is_read_elsewhere && !is_read_by_peer(Sighting{frame, seed_}, interface.line))
      return {frame, interface.name};
    channel_.twins.add(1);
  }
}

}  // namespace ringpipe
