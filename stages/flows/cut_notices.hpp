// Tells `record` ports of the flows that a rule has begun to keep from them, so that a recording
// can say why it ends.
#pragma once

#include <lfq/mpmc_ring.hpp>

#include "config/limits.hpp"
#include "stages/base/clock.hpp"
#include "stages/base/drop_reason.hpp"
#include "stages/base/shared_state.hpp"
#include "stages/packet/headers.hpp"

namespace ringpipe {

// One port's. Parse stages push, and what does not fit is told again with the flow's next packet.
struct CutNotices {
  struct Notice {
    FlowKey key;
    Time time;
    DropReason reason;
  };

  // A flow that stays cut off is told of again after this long, since old files are deleted.
  static constexpr Time repeat_time = 30 * second;

  static std::shared_ptr<CutNotices> of(SharedState& state, const config::Port& port,
                                        config::PortId id) {
    return state.get<CutNotices>("cut notices " + std::to_string(id) + port.target, id);
  }
  explicit CutNotices(config::PortId its_port) : port(its_port) {}

  const config::PortId port;
  lfq::MpmcRing<Notice> ring{4096};
};

}  // namespace ringpipe
