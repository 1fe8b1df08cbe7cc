// The lcores' side of a DPDK device.
#pragma once

#include "stages/ports/ethdev/ethdev.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {

class EthdevSource final : public Source {
 public:
  EthdevSource(const Ethdev& device, unsigned queue, config::PortId port, Traffic& received)
      : device_(device.id()), queue_(queue), port_(port), received_(received) {}

  std::size_t receive(Packets room, Ledger& ledger) override;
  void prepare(Wait& wait) override { wait.polls = true; }

 private:
  std::uint16_t device_, queue_;
  config::PortId port_;
  Traffic& received_;
};

class EthdevSink final : public Sink {
 public:
  EthdevSink(const Ethdev& device, unsigned queue, bool waits, Traffic& sent);

  Outcome send(Packets packets, std::uint64_t bytes) override;
  [[nodiscard]] OffloadSupport offload_support() const override { return {.mtu = mtu_}; }

 private:
  [[nodiscard]] bool fits(const Packet* packet) const;
  Outcome make_fit(Packets packets);
  bool is_stuck();

  std::uint16_t device_, queue_;
  std::uint32_t shortest_frame_, largest_frame_, most_segments_, mtu_;
  bool waits_;
  Traffic& sent_;
  Time refused_since_ = 0;
};

}  // namespace ringpipe
