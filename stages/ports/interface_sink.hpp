// An lcore's side of one transmit queue of an `interface` port.
#pragma once

#include <linux/if_packet.h>

#include "stages/ports/interface_state.hpp"
#include "stages/ports/packet_socket.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {

class InterfaceSink final : public Sink {
 public:
  // How what it sends is kept from the run's own inputs.
  struct Concealment {
    std::uint32_t mark = 0;
    bool bypass_taps = false;  // no packet socket on the interface sees it, nor does its qdisc
  };

  InterfaceSink(const PortContext& context, InterfaceLink& link, Concealment concealment,
                Traffic& sent);

  Outcome send(Packets packets, std::uint64_t bytes) override;
  [[nodiscard]] OffloadSupport offload_support() const override;
  [[nodiscard]] std::size_t kernel_bytes() const override { return socket_.send_queue(); }

 private:
  std::size_t describe_messages(Packets packets);
  Outcome refusal(int error);

  const PortContext& context_;
  InterfaceLink& link_;
  PacketSocket socket_;
  bool bypasses_;
  Traffic& sent_;
  Time refused_since_ = 0;
  Time carrier_seen_ = 0;
  std::array<mmsghdr, burst_size> messages_{};
  std::array<sockaddr_ll, burst_size> addresses_{};
  std::array<VirtioHeader, burst_size> headers_{};
  std::array<iovec, 1024> parts_{};
};

}  // namespace ringpipe
