// An lcore's side of one receive queue of an `interface` port.
#pragma once

#include <lfq/ms_queue.hpp>

#include "stages/packet/borrowed_packet.hpp"
#include "stages/ports/interface/frame_chooser.hpp"
#include "stages/ports/interface/interface_state.hpp"
#include "stages/ports/interface/receive_ring.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {

// A queue that is opened again has a new ring, which reaches its source this way.
using RingMailbox = lfq::MsQueue<std::shared_ptr<ReceiveRing>>;

class InterfaceSource final : public Source {
 public:
  // A port that reads several interfaces has a `chooser`.
  InterfaceSource(const PortContext& context, const InterfaceLink& link, RingMailbox& mailbox,
                  Traffic& received, std::unique_ptr<FrameChooser> chooser)
      : context_(context),
        link_(link),
        mailbox_(mailbox),
        received_(received),
        chooser_(std::move(chooser)) {}

  std::size_t receive(Packets room, Ledger& ledger) override;
  void prepare(Wait& wait) override;
  // What the kernel holds already is still read.
  void drain() override;
  [[nodiscard]] bool is_coalescing() const override { return coalescing_until_ != 0; }

  void look_closely() override { must_look_ = true; }
  [[nodiscard]] bool is_caught_up() const override {
    return !ring_ || (!is_waiting_ && !ring_->has_unfinished());
  }
  void cut_early_by(EarlyCut* judge) override;

 private:
  ReceiveRing::Frame next_frame();
  bool take_next(bool& caught_up, Ledger& ledger);
  void describe(Packet* packet) const;
  EarlyCut::Verdict cut_early();
  Packet* copy_frame(Ledger& ledger);
  void on_caught_up();

  const PortContext& context_;
  const InterfaceLink& link_;
  RingMailbox& mailbox_;
  Traffic& received_;
  std::unique_ptr<FrameChooser> chooser_;
  std::shared_ptr<ReceiveRing> ring_ = mailbox_.try_pop().value_or(nullptr);
  // The frame at hand, which is still in the ring: as the kernel has it, and as Ethernet.
  FrameChooser::Chosen chosen_;
  VirtioHeader offload_;
  Bytes bytes_;
  bool is_waiting_ = false;  // it is left over from the last burst
  EarlyCut* judge_ = nullptr;
  EarlyCut::Unrouted unrouted_;
  BorrowedPacket borrowed_;
  std::optional<std::size_t> left_to_drain_;
  Time drain_deadline_ = never;
  bool has_looked_ = false;
  bool must_look_ = false;
  Time coalescing_until_ = 0;
  Time interval_start_ = 0;
  std::size_t frames_in_interval_ = 0, cut_in_interval_ = 0;
  bool wakes_for_blocks_ = true;
};

}  // namespace ringpipe
