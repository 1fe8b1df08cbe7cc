// How an input whose frames lie in the kernel's memory spares itself the copy of those that
// `cutoff` would drop. The parse stage on the same lcore judges and counts them where they lie.
#pragma once

#include <bitset>

#include "stages/packet/packet.hpp"

namespace ringpipe {

class EarlyCut {
 public:
  // By their hashes, the flows of which one input has copied packets that the rules have not met
  // yet. A flow's later frames must not be judged ahead of those.
  using Unrouted = std::bitset<2048>;
  enum class Verdict {
    copy,
    cut,
    wait,  // offer the frame again in the next burst, and nothing behind it before then
  };

  virtual ~EarlyCut() = default;

  // `borrowed` has the frame's port, time and offload state, as its copy would.
  virtual Verdict judge(Packet* borrowed, Bytes frame, Unrouted& unrouted) = 0;
  // After the verdict `cut`, once the input has counted the frame as received.
  virtual void count_cut() = 0;
};

}  // namespace ringpipe
