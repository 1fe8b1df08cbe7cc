// An lcore's side of one transmit queue of an `interface` port.
#pragma once

#include <linux/if_packet.h>

#include "stages/ports/interface/interface_state.hpp"
#include "stages/ports/interface/packet_socket.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {

class InterfaceSink final : public Sink {
 public:
  InterfaceSink(const PortContext& context, InterfaceLink& link, const LinkMonitor& monitor,
                Traffic& sent);

  [[nodiscard]] const Socket& socket() const { return socket_; }
  Outcome send(Packets packets, std::uint64_t bytes) override;
  [[nodiscard]] OffloadSupport offload_support() const override;
  [[nodiscard]] std::size_t kernel_bytes() const override { return socket_.send_queue(); }

 private:
  std::size_t describe_messages(Packets packets);
  Outcome refusal(int error);

  const PortContext& context_;
  InterfaceLink& link_;
  const LinkMonitor& monitor_;
  PacketSocket socket_;
  Traffic& sent_;
  Time refused_since_ = 0;
  std::array<mmsghdr, burst_size> messages_{};
  std::array<sockaddr_ll, burst_size> addresses_{};
  std::array<VirtioHeader, burst_size> headers_{};
  std::array<iovec, 1024> parts_{};
};

}  // namespace ringpipe
