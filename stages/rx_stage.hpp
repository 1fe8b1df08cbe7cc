// Takes bursts from sources, and hands each packet to a parse stage.
#pragma once

#include "stages/ports/arrival_merger.hpp"
#include "stages/rings/flow_homes.hpp"
#include "stages/rings/intake.hpp"
#include "stages/rings/ring_writer.hpp"
#include "stages/rings/stage.hpp"

namespace ringpipe {

class RxStage final : public Stage {
 public:
  // What the stage reads and where that goes. The control thread builds it, and owns the sources.
  struct Wiring {
    // `in_order` are read as one, in the order in which their packets arrived.
    Wiring(const std::vector<Source*>& in_order, const std::vector<Source*>& others,
           std::vector<RingWriter> its_writers, bool steers_by_addresses);
    Wiring() = default;

    std::vector<Source*> sources;
    std::vector<std::unique_ptr<ArrivalMerger>> mergers;
    std::vector<Source*> turns;       // the mergers, and the sources that are in none
    std::vector<RingWriter> writers;  // if there are several, the stage steers among them
    bool by_addresses = false;
    FlowHomes* homes = nullptr;            // null if the hash alone steers
    std::optional<std::size_t> own_stage;  // the writer to the parse stage on this lcore
    config::PortSet spread_ports = 0;      // those whose queues are read by several lcores
  };

  // `steering` is needed if the stage may ever have several writers.
  RxStage(CapturePoints& captures, std::size_t ring_size, std::optional<Intake::Setting> steering);

  // While paused it takes no packet, and passes on what it holds. Fragments go on waiting if it
  // will still steer under the `next` wiring.
  void pause(const Wiring& next) {
    is_paused_ = true;
    must_release_fragments_ = next.writers.size() <= 1;
  }
  void resume() { is_paused_ = must_release_fragments_ = false; }
  [[nodiscard]] bool is_at_rest() const {
    return !is_blocked_ &&
           (!intake_ || intake_->is_at_rest(must_release_fragments_ || is_draining_));
  }
  // While it is at rest. Exchanges its wiring for this one.
  void rewire(Wiring& wiring);
  // Drops what has been read ahead from a source that no stage reads any longer.
  void retire(Source& source) { source.staged.abandon(ledger_); }

  // Before a poll. `judge` is null unless the parse stage on this lcore is ready for it.
  void cut_early_by(EarlyCut* judge) {
    if (captures_.active() || !is_at_rest()) judge = nullptr;
    if (judge == nullptr && !has_judge_) return;
    has_judge_ = judge != nullptr;
    for (Source* const source : wiring_.sources) source->cut_early_by(judge);
  }
  std::size_t poll() override;
  void prepare(Wait& wait) override;
  void abandon() override;
  // Takes nothing that arrives from now on, and finishes once it has passed on the rest.
  void drain();
  [[nodiscard]] bool has_live_source() const;
  [[nodiscard]] bool is_coalescing() const;
  // How many packets it has steered to the parse stage on its own lcore since the last call.
  std::size_t take_kept() { return std::exchange(kept_, 0); }
  // Null unless it may steer.
  [[nodiscard]] const Intake* intake() const { return intake_.get(); }

 private:
  std::size_t receive(Packets room);
  std::size_t pass_on();
  std::size_t steer();
  void steer(std::size_t first, std::size_t count);
  void note_supply(bool has_packets);
  std::size_t flush(bool may_chain = true);

  CapturePoints& captures_;
  std::size_t burst_limit_;
  Wiring wiring_;
  std::unique_ptr<Intake> intake_;
  std::unique_ptr<Burst> burst_;
  std::size_t turn_ = 0, kept_ = 0;
  unsigned bursts_ = 0;
  bool may_have_chained_ = true;
  bool is_blocked_ = false, is_paused_ = false, is_draining_ = false;
  bool must_release_fragments_ = false;
  bool has_judge_ = false;
  Time last_supplied_ = 0;
};

}  // namespace ringpipe
