// An RX stage's promise to the parse stages that merge its packets with others': all that arrived
// before this time is in its rings. A quiet input is so asked, and not waited out.
#pragma once

#include "stages/base/waker.hpp"

namespace ringpipe {

class Horizon {
 public:
  explicit Horizon(Waker& writer) : writer_(writer) {}

  void add_reader(Waker& reader) { readers_.push_back(&reader); }

  // For the parse stages, which must read this before they look into the ring.
  [[nodiscard]] Time reached() const { return reached_; }
  void ask_for(Time time) {
    if (wanted_ >= time) return;
    wanted_ = time;
    writer_.wake();
  }

  // For the RX stage.
  [[nodiscard]] bool is_wanted() const { return wanted_ > reached_; }
  void advance(Time time) {
    const Time before = reached_;
    if (time == before) return;
    reached_ = time;
    if (wanted_ <= before) return;
    for (Waker* const reader : readers_) reader->wake();
  }

 private:
  Waker& writer_;
  std::vector<Waker*> readers_;
  alignas(128) std::atomic<Time> reached_{0};
  alignas(128) std::atomic<Time> wanted_{0};
};

}  // namespace ringpipe
