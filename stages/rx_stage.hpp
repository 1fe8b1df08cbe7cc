// Takes bursts from sources, and hands each packet to a parse stage.
#pragma once

#include "stages/ports/port.hpp"
#include "stages/rings/ring_writer.hpp"
#include "stages/rings/stage.hpp"

namespace ringpipe {

class RxStage final : public Stage {
 public:
  RxStage(CapturePoints& captures, std::size_t ring_size);

  void add_source(std::unique_ptr<Source> source);
  // With several, packets are spread by their outer address pair.
  void add_writer(RingWriter writer) { writers_.push_back(std::move(writer)); }

  std::size_t poll() override;
  void prepare(Wait& wait) override;
  void abandon() override;
  // Takes nothing that arrives from now on.
  void drain();
  [[nodiscard]] bool is_coalescing() const;

 private:
  std::size_t receive(Source& source);
  void spread(Packets packets);
  std::size_t flush(bool may_chain = true);

  CapturePoints& captures_;
  std::size_t burst_;
  std::vector<std::unique_ptr<Source>> sources_;
  std::vector<RingWriter> writers_;
  std::size_t turn_ = 0;
  unsigned bursts_ = 0;
  bool blocked_ = false;
  Linearizer linearizer_;
  Headers headers_;
};

}  // namespace ringpipe
