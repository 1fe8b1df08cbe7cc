// `dispatch: hash`: gives each conversation's packets to one parse stage, whatever their tags,
// tunnel or fragments. It goes by the innermost address pair, which every fragment of a flow has. A
// tunnel's later fragments take theirs from the first.
#pragma once

#include "stages/packet/fragment_table.hpp"
#include "stages/rings/ring_writer.hpp"

namespace ringpipe {

class Spreader {
 public:
  Spreader(std::span<RingWriter> writers, bool live, config::Separation separate);

  // True if it passed on fragments that had waited, too.
  bool spread(Packets packets);
  [[nodiscard]] bool is_waiting() const { return fragments_.waiting() != 0; }
  // When no packet comes. Passes on the waiting fragments if it `must`, or their time is up.
  void release(bool must);

 private:
  void deal();

  std::span<RingWriter> writers_;
  InputPause pause_;
  FragmentTable fragments_;
  Linearizer linearizer_;
  Burst burst_;
};

}  // namespace ringpipe
