#include "stages/parse_stage.hpp"

#include "stages/ports/flow_entropy.hpp"

namespace ringpipe {

ParseStage::ParseStage(CapturePoints& captures, const Setting& setting)
    : Stage(captures),
      input_(setting.offloads, setting.merged_ports),
      setting_(setting),
      router_(ledger_, setting.index, setting.output_states),
      reassembler_(setting.reassembles ? std::make_unique<Reassembler>() : nullptr),
      fragments_(setting.separate),
      pause_(setting.live) {}

void ParseStage::add_input(PacketRing& ring, Horizon* horizon) {
  input_.add(ring, horizon);
  burst_limit_ = std::min(burst_limit_, ring.capacity());
}

void ParseStage::track_flows(FlowTable::Setting setting) {
  flows_ = std::make_unique<FlowTable>(std::move(setting));
  router_.report_to(*flows_);
}

std::shared_ptr<const RuleTable> ParseStage::swap_rules(std::shared_ptr<const RuleTable> rules) {
  router_.make_room_for(*rules);
  return std::exchange(rules_, std::move(rules));
}

std::size_t ParseStage::poll() {
  if (!flows_) return route_burst();
  const std::size_t moved = flows_->can_track() ? route_burst() : 0;
  return moved + flows_->tend(moved == 0 && !outputs().blocked());
}

std::size_t ParseStage::route_burst() {
  if (finished_) return 0;
  if (outputs().blocked()) return outputs().flush();

  const Packets room = Packets{burst_.packets}.first(burst_limit_);
  // A flow's counts are of the packets that a wire would carry.
  const OffloadSupport support{.plain = !rules_->needs_finished_packets() && !flows_};
  burst_.size =
      reassembler_ ? take_reassembled(room, support) : input_.take(room, support, ledger_);
  const std::size_t arrived = burst_.size;
  bool may_chain = true;
  if (arrived != 0) {
    pause_.end();
    const Found found = parse_headers();
    survey_.sample(burst_);
    may_chain = found.chains || fragments_.holds_chains();
    if (found.fragments || fragments_.waiting() != 0) {
      fragments_.complete(burst_,
                          setting_.holds_fragments && (rules_->needs_whole_flows() || flows_));
    }
  } else if (holds_fragments()) {
    if (!input_.ended() && !pause_.is_too_long()) return 0;
    if (reassembler_ && reassembler_->is_waiting()) {
      reassembler_->expire(never);
      return 1;
    }
    fragments_.release(burst_, never);
  } else if (input_.ended()) {
    finish();
  }
  if (const OwnMirrors* const own = rules_->own_mirrors()) own->drop_from(burst_, ledger_);
  if (burst_.size == 0) return arrived;
  if (rules_->needs_flow_entropy()) note_flow_entropy(burst_);
  if (flows_) flows_->track(burst_);
  const bool has_chained = router_.route(*rules_, burst_);
  outputs().flush(may_chain || has_chained);
  if (flows_) flows_->settle();
  return std::max(arrived, burst_.size);
}

// A file job waits here for its flow records, where a signal can still end it. A live run's flows
// end in `abandon`.
void ParseStage::finish() {
  if (!std::exchange(closed_, true)) {
    survey_.finish();
    outputs().close();
  }
  const bool waits = flows_ && !setting_.live;
  if (waits) flows_->shut_down();
  finished_ = !waits || (flows_->is_empty() && flows_->is_written());
}

// Empty only once the input is, or the lcore might sleep with packets in its ring.
std::size_t ParseStage::take_reassembled(Packets room, OffloadSupport support) {
  while (!reassembler_->has_output()) {
    const std::size_t count = input_.take(room, support, ledger_);
    if (count == 0) return 0;
    pause_.end();
    for (Packet* const packet : room.first(count)) reassembler_->add(packet);
  }
  std::size_t count = 0;
  while (count < room.size()) {
    const std::optional<Reassembler::Output> output = reassembler_->next();
    if (!output) break;
    if (output->is_spent) {
      ledger_.drop(output->packet, DropReason{"reassembled"});
    } else {
      room[count++] = output->packet;
    }
  }
  return count;
}

ParseStage::Found ParseStage::parse_headers() {
  const Packets packets = Packets{burst_.packets}.first(burst_.size);
  if (setting_.fed_by_other_lcores && setting_.shares_lcore_with_tx) {
    take_over(packets, rules_->reads_payloads());
  } else if (setting_.fed_by_other_lcores) {
    for (const Packet* packet : packets) __builtin_prefetch(packet);
  }
  std::size_t segments = 0;
#pragma GCC unroll 4
  for (const Packet* packet : packets) {
    __builtin_prefetch(data(packet));
    segments += packet->nb_segs;
  }
  static_assert(burst_size < 256 && content_names.size() <= 8, "a byte counts each kind");
  std::uint64_t tally = 0;
  unsigned fragments = 0;
  Headers* next = burst_.headers.data();
  for (Packet* const packet : packets) {
    Headers* const headers = next++;
    if (parse_plain(first_segment(packet), *headers)) [[likely]] {
      tally += headers->content == Content::tcp ? 1 : 1 << 8 * static_cast<unsigned>(Content::udp);
      continue;
    }
    linearizer_.parse_rest(packet, *headers);
    tally += std::uint64_t{1} << 8 * static_cast<unsigned>(headers->content);
    survey_.count(*headers);
    fragments |= headers->fragment_count;
  }
  for (std::size_t kind = 0; tally != 0; ++kind, tally >>= 8) parsed_[kind].add(tally & 0xff);
  return {fragments != 0, segments != packets.size()};
}

bool ParseStage::holds_fragments() const {
  return fragments_.waiting() != 0 || (reassembler_ && reassembler_->is_waiting());
}

void ParseStage::prepare(Wait& wait) {
  if (outputs().blocked() || (closed_ && !finished_)) wait.polls = true;
  if (input_.is_waiting()) wait.at_most(millisecond);
  if (flows_) flows_->prepare(wait);
  if (holds_fragments()) wait.at_most(10 * millisecond);
}

void ParseStage::abandon() {
  outputs().abandon();
  burst_.size = 0;
  fragments_.release(burst_, never);
  ledger_.drop(Packets{burst_.packets}.first(burst_.size), DropReason{"shutdown"});
  if (reassembler_) {
    reassembler_->expire(never);
    while (const std::optional<Reassembler::Output> output = reassembler_->next())
      ledger_.drop(output->packet,
                   output->is_spent ? DropReason{"reassembled"} : DropReason{"shutdown"});
  }
  input_.abandon(ledger_);
  if (flows_) flows_->end_all();
}

}  // namespace ringpipe
