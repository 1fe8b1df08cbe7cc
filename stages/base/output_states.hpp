// Which outputs `balance` passes over. The control thread writes it, and the parse stages read it.
#pragma once

#include <atomic>

#include "config/model.hpp"

namespace ringpipe {

struct OutputStates {
  struct Eligible {
    config::PortSet for_live_flows, for_new_flows;
  };

  // A reason that would leave no member is set aside. So if every probe fails, traffic goes on.
  [[nodiscard]] Eligible among(config::PortSet members) const {
    const config::PortSet healthy =
        without(without(without(members, down), failing_probe), overflowing);
    return {healthy, without(without(without(healthy, pending_probe), stalled), draining)};
  }

  // These lose their live flows too. A stalled port is `overflowing` once its buffer is filling up.
  std::atomic<config::PortSet> down{0}, failing_probe{0}, overflowing{0};
  // These only get no new flows.
  std::atomic<config::PortSet> pending_probe{0}, stalled{0}, draining{0};

 private:
  static config::PortSet without(config::PortSet all, const std::atomic<config::PortSet>& some) {
    const config::PortSet rest = all & ~some.load(std::memory_order_relaxed);
    return rest != 0 ? rest : all;
  }
};

}  // namespace ringpipe
