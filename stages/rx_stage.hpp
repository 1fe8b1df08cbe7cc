// Takes bursts from sources, and hands each packet to a parse stage.
#pragma once

#include "stages/ports/arrival_merger.hpp"
#include "stages/rings/horizon.hpp"
#include "stages/rings/spreader.hpp"
#include "stages/rings/stage.hpp"

namespace ringpipe {

class RxStage final : public Stage {
 public:
  RxStage(CapturePoints& captures, std::size_t ring_size);

  void add_source(std::unique_ptr<Source> source);
  // Sources that are read in their packets' order. `horizon` is null unless another stage's are
  // too.
  void add_merged_sources(std::vector<std::unique_ptr<Source>> sources, Horizon* horizon);
  void set_writers(std::vector<RingWriter> writers, bool live, config::Separation separate);

  std::size_t poll() override;
  void prepare(Wait& wait) override;
  void abandon() override;
  // Takes nothing that arrives from now on.
  void drain();
  [[nodiscard]] bool is_coalescing() const;

 private:
  std::size_t receive(Source& source);
  void advance_horizon();
  std::size_t flush(bool may_chain = true);

  CapturePoints& captures_;
  std::size_t burst_;
  std::vector<std::unique_ptr<Source>> sources_;
  std::vector<RingWriter> writers_;
  std::size_t turn_ = 0;
  unsigned bursts_ = 0;
  bool blocked_ = false;
  std::unique_ptr<Spreader> spreader_;  // if there are several writers
  ArrivalMerger* merger_ = nullptr;
  Horizon* horizon_ = nullptr;
};

}  // namespace ringpipe
