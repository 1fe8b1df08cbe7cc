#include "stages/rings/ring_writer.hpp"

namespace ringpipe {

std::size_t RingWriter::flush(Ledger& ledger, bool may_chain) {
  std::size_t gone = ring_.push(pending(), writer_, may_chain);
  begin_ += gone;
  if (gone != 0) {
    for (Waker* const waker : ring_.wakers()) {
      if (waker != &own_) waker->wake();
    }
  }
  if (begin_ != end_) {
    if (waits_) return gone;
    gone += pending().size();
    writer_.dropped.add(pending().size());
    ledger.lose(pending(), DropReason{"ring_full"}, site_);
  }
  begin_ = end_ = 0;
  return gone;
}

void RingWriter::abandon(Ledger& ledger) {
  ledger.lose(pending(), DropReason{"shutdown"}, site_);
  begin_ = end_ = 0;
}

}  // namespace ringpipe
