// An lcore's side of a port that reads several interfaces. It chooses the frames to read, so that
// each packet of a watched interface is read once, and from that interface's first.
#pragma once

#include <random>

#include "stages/ports/interface/held_frames.hpp"

namespace ringpipe {

class FrameChooser {
 public:
  struct Chosen {
    ReceiveRing::Frame frame;  // none if there is nothing to read
    InterfaceNames::Number interface = 0;
  };

  // With `reads_all` it only names interfaces, and takes every frame as tcpdump does on `any`.
  FrameChooser(WatchChannel& channel, bool reads_all);

  // Takes up the newest table, if it is not in the middle of releasing frames.
  void follow();
  [[nodiscard]] bool is_releasing() const { return held_ && held_->is_passing(); }
  [[nodiscard]] bool holds_frames() const { return held_ && !held_->empty(); }
  // While it `is_releasing`, nothing else may be chosen.
  Chosen release();
  Chosen choose(const ReceiveRing::Frame& frame);

 private:
  [[nodiscard]] bool is_read_by_peer(const Sighting& seen, std::size_t line) const;

  WatchChannel& channel_;
  std::shared_ptr<const WatchTable> table_ = std::make_shared<WatchTable>(), previous_;
  std::unique_ptr<HeldFrames> held_;
  std::unique_ptr<Arrivals> arrivals_;
  std::uint64_t seed_ = std::random_device{}();
};

}  // namespace ringpipe
