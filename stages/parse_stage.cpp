#include "stages/parse_stage.hpp"

namespace ringpipe {

ParseStage::ParseStage(CapturePoints& captures, PacketRing& input, const Setting& setting)
    : Stage(captures),
      input_(input, setting.offloads),
      setting_(setting),
      burst_limit_(std::min(burst_size, input.capacity())),
      router_(ledger_, setting.index, setting.links_down) {}

std::shared_ptr<const RuleTable> ParseStage::swap_rules(std::shared_ptr<const RuleTable> rules) {
  router_.make_room_for(*rules);
  return std::exchange(rules_, std::move(rules));
}

std::size_t ParseStage::poll() {
  if (finished_) return 0;
  if (router_.blocked()) return router_.flush();

  burst_.size = input_.take(Packets{burst_.packets}.first(burst_limit_),
                            {.plain = !rules_->needs_finished_packets()}, ledger_);
  const std::size_t arrived = burst_.size;
  bool may_chain = true;
  if (arrived != 0) {
    idle_since_ = 0;
    const Found found = parse_headers();
    if (found.fragments || fragments_.waiting() != 0) {
      fragments_.complete(burst_, setting_.holds_fragments && rules_->needs_whole_flows());
    } else {
      may_chain = found.chains || rules_->has_actions();
    }
  } else if (fragments_.waiting() != 0) {
    release_overdue_fragments();
  } else if (input_.ended()) {
    router_.close();
    finished_ = true;
  }
  if (burst_.size == 0) return arrived;
  router_.route(*rules_, burst_);
  router_.flush(may_chain);
  return std::max(arrived, burst_.size);
}

ParseStage::Found ParseStage::parse_headers() {
  constexpr std::size_t ahead = 8;
  const Packets packets = Packets{burst_.packets}.first(burst_.size);
  if (setting_.fed_by_other_lcores) {
    for (const Packet* packet : packets) __builtin_prefetch(packet);
  }
  for (const Packet* packet : packets.first(std::min(ahead, packets.size())))
    __builtin_prefetch(data(packet));
  static_assert(burst_size < 256 && content_names.size() <= 8, "a byte counts each kind");
  std::uint64_t tally = 0;
  std::size_t segments = 0;
  bool fragments = false;
  Headers* headers = burst_.headers.data();
  for (std::size_t i = 0; i < packets.size(); ++i, ++headers) {
    if (i + ahead < packets.size()) __builtin_prefetch(data(packets[i + ahead]));
    segments += packets[i]->nb_segs;
    if (parse_plain(first_segment(packets[i]), *headers)) [[likely]] {
      tally += headers->content == Content::tcp ? 1 : 1 << 8 * static_cast<unsigned>(Content::udp);
      continue;
    }
    linearizer_.parse_rest(packets[i], *headers);
    tally += std::uint64_t{1} << 8 * static_cast<unsigned>(headers->content);
    fragments = fragments || headers->fragment_count != 0;
  }
  for (std::size_t kind = 0; tally != 0; ++kind, tally >>= 8) parsed_[kind].add(tally & 0xff);
  return {fragments, segments != packets.size()};
}

// With no packet to tell the time, the clock has to. A file's times are not the clock's, so its
// fragments wait out a pause that no disk makes, and results repeat.
void ParseStage::release_overdue_fragments() {
  const Time now = steady_time();
  if (idle_since_ == 0) idle_since_ = now;
  const Time patience = setting_.live ? FragmentTable::longest_wait : second;
  if (input_.ended() || now - idle_since_ >= patience) fragments_.release(burst_, never);
}

void ParseStage::prepare(Wait& wait) {
  if (router_.blocked()) wait.polls = true;
  if (fragments_.waiting() != 0) wait.at_most(10 * millisecond);
}

void ParseStage::abandon() {
  router_.abandon();
  burst_.size = 0;
  fragments_.release(burst_, never);
  ledger_.drop(Packets{burst_.packets}.first(burst_.size), DropReason{"shutdown"});
  input_.abandon(ledger_);
}

}  // namespace ringpipe
