// The one way in: it finishes offloads, reassembles, parses and completes fragments, in that order.
// The parse stage, an RX stage that steers, and `explain` each have one.
#pragma once

#include <functional>
#include <memory>

#include "stages/packet/fragment_table.hpp"
#include "stages/packet/reassembler.hpp"
#include "stages/rings/offload_finisher.hpp"

namespace ringpipe {

class Intake {
 public:
  struct Setting {
    bool live = false;  // packets' times are the clock's
    bool reassembles = false;
    config::Separation separate{};
    std::size_t burst = burst_size;  // the most packets that it takes at once
    // Sees each piece that has been joined into another packet, before it is dropped.
    std::function<void(Packet*)> on_joined{};
    std::shared_ptr<FragmentTable::Firsts> first_fragments{};  // if it shares them
  };
  // These can change from one burst to the next.
  struct Mode {
    bool finishes_all = false;     // otherwise plain offloads stay, for an output that takes them
    bool holds_fragments = false;  // one that overtakes its first fragment waits for it
    bool is_parsed = false;  // the packets have been through another Intake, and carry headers
  };

  explicit Intake(Setting setting);

  // Fills the burst. `read` fills a prefix of its argument with new packets and returns that one's
  // length; it is not called while there is a backlog. Returns 0 only if there was nothing to do.
  template <typename Read>
  std::size_t take(Burst& burst, Mode mode, Ledger& ledger, Read read) {
    burst.size = has_backlog() ? 0 : read(Packets{burst.packets}.first(setting_.burst));
    return burst.size != 0 || has_backlog() ? process(burst, mode, ledger) : 0;
  }
  // For when `take` has nothing. Gives up on the fragments that wait, if their time is up or they
  // `must` go. Returns as `take` does.
  std::size_t release(Burst& burst, bool must);
  void abandon(Burst& burst, Ledger& ledger);

  [[nodiscard]] bool has_backlog() const {
    return !backlog_.empty() || finisher_.has_segments() ||
           (reassembler_ && reassembler_->has_output());
  }
  [[nodiscard]] bool holds_fragments() const {
    return fragments_.waiting() != 0 || (reassembler_ && reassembler_->is_waiting());
  }
  [[nodiscard]] bool is_at_rest(bool without_fragments) const {
    return !has_backlog() && !(without_fragments && holds_fragments());
  }
  // False only if the last burst surely had no chain of buffers.
  [[nodiscard]] bool may_have_chained() const { return may_have_chained_; }
  // Null unless it reassembles.
  [[nodiscard]] const Reassembler* reassembler() const { return reassembler_.get(); }

 private:
  std::size_t process(Burst& burst, Mode mode, Ledger& ledger);
  bool read_all_headers(Burst& burst, bool is_parsed);
  void work_off_backlog(Burst& burst, Mode mode, Ledger& ledger);
  Packet* next_finished(Headers& headers, Mode mode, Ledger& ledger);
  Packet* next_reassembled(Headers& headers, Ledger& ledger);

  Setting setting_;
  OffloadFinisher finisher_;
  std::unique_ptr<Reassembler> reassembler_;
  FragmentTable fragments_;
  Linearizer linearizer_;
  std::array<Packet*, burst_size> unfinished_{};
  Packets backlog_;
  Time quiet_since_ = 0;
  bool may_have_chained_ = true;
};

}  // namespace ringpipe
