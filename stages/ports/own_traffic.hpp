// What keeps the run's inputs from reading its outputs: a firewall mark, which also survives a
// device stacked on the tapped one. Before Linux 5.17 it needs CAP_NET_ADMIN.
#pragma once

#include <random>

#include "stages/base/shared_state.hpp"
#include "stages/base/socket.hpp"

namespace ringpipe {

struct OwnTraffic {
  static std::shared_ptr<OwnTraffic> of(SharedState& state) {
    return state.get<OwnTraffic>("own traffic");
  }

  // Again after each reload, which may have added or removed the inputs that would see it.
  void conceal(const Socket& socket) const {
    if (can_mark) socket.try_set(SOL_SOCKET, SO_MARK, visible ? mark : 0);
  }

  // Calico owns the upper half of a mark, Cilium 0xf00, and kube-proxy 0xc000. The random part lets
  // one ringpipe read what another sends.
  std::uint32_t mark = 0x1000 | (std::random_device{}() & 0x7f);
  bool can_mark = Socket{AF_UNIX, SOCK_DGRAM}.try_set(SOL_SOCKET, SO_MARK, mark);
  bool visible = false;  // to some input. Only then is it marked, since routing may use marks too
  bool visible_everywhere = false;
};

}  // namespace ringpipe
