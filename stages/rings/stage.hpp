#pragma once

#include "stages/base/waker.hpp"
#include "stages/rings/ledger.hpp"

namespace ringpipe {

// One step of the pipeline. Only its lcore calls it, apart from reading counters.
class alignas(128) Stage {
 public:
  explicit Stage(CapturePoints& captures) : ledger_(captures) {}
  Stage(const Stage&) = delete;
  Stage& operator=(const Stage&) = delete;
  virtual ~Stage() = default;

  // Moves at most a burst from each input, without blocking. Returns how many packets moved.
  virtual std::size_t poll() = 0;
  // Says what will end the lcore's sleep.
  virtual void prepare(Wait& wait) = 0;
  // Drops whatever the stage still holds or has waiting, once every lcore has stopped.
  virtual void abandon() = 0;

  void report_losses_to(Deliveries& deliveries) { ledger_.report_to(deliveries); }

  // Its inputs have ended, and it has passed on all that it had.
  [[nodiscard]] bool finished() const { return finished_; }
  [[nodiscard]] const Ledger& ledger() const { return ledger_; }

 protected:
  Ledger ledger_;
  bool finished_ = false;
};

}  // namespace ringpipe
