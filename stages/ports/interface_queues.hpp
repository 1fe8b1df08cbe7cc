// The lcores' side of an `interface` port.
#pragma once

#include <lfq/ms_queue.hpp>

#include <sys/socket.h>

#include "stages/ports/packet_socket.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {

// What the control thread keeps current, and lcores read.
struct InterfaceLink {
  std::atomic<int> index{0};
  std::atomic<std::size_t> mtu{0};
  std::atomic<bool> has_ethernet_header{true};
  std::atomic<bool> running{false};
};

// An interface that is made again needs new rings, which reach each source this way.
using RingMailbox = lfq::MsQueue<std::shared_ptr<ReceiveRing>>;

class InterfaceSource final : public Source {
 public:
  InterfaceSource(const PortContext& context, const InterfaceLink& link, RingMailbox& mailbox,
                  Traffic& received)
      : context_(context), link_(link), mailbox_(mailbox), received_(received) {}

  std::size_t receive(Packets room, Ledger& ledger) override;
  void prepare(Wait& wait) override;

 private:
  Packet* copy_frame(const tpacket2_hdr& slot, Ledger& ledger);

  const PortContext& context_;
  const InterfaceLink& link_;
  RingMailbox& mailbox_;
  Traffic& received_;
  std::shared_ptr<ReceiveRing> ring_;
  std::vector<std::uint8_t> long_frame_ =
      std::vector<std::uint8_t>(sizeof(VirtioHeader) + max_frame_size);
};

class InterfaceSink final : public Sink {
 public:
  InterfaceSink(const PortContext& context, const InterfaceLink& link, Descriptor socket,
                Traffic& sent)
      : context_(context), link_(link), socket_(std::move(socket)), sent_(sent) {}

  std::size_t send(Packets packets, std::uint64_t bytes, Ledger& ledger) override;
  [[nodiscard]] Finish finishing() const override { return Finish::for_kernel; }

 private:
  std::size_t describe_messages(Packets packets);
  [[nodiscard]] bool segments_fit(Packet* packet) const;
  bool worth_retrying();

  const PortContext& context_;
  const InterfaceLink& link_;
  Descriptor socket_;
  Traffic& sent_;
  Time refused_since_ = 0;
  std::array<mmsghdr, burst_size> messages_{};
  std::array<sockaddr_ll, burst_size> addresses_{};
  std::array<VirtioHeader, burst_size> headers_{};
  std::array<iovec, 1024> parts_{};
};

}  // namespace ringpipe
