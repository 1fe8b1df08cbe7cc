#include "stages/parse_stage.hpp"

namespace ringpipe {

ParseStage::ParseStage(Taps& taps, Link& input, const Setting& setting)
    : Stage(taps),
      input_(input),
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

  const bool finish = setting_.offloads && rules_->needs_finished_packets();
  burst_.size = input_.take(Packets{burst_.packets}.first(burst_limit_),
                            finish ? Finish::everything : Finish::nothing, ledger_);
  const std::size_t arrived = burst_.size;
  if (arrived != 0) {
    idle_since_ = 0;
    if (parse_headers() || fragments_.waiting() != 0) {
      fragments_.complete(burst_, setting_.holds_fragments && rules_->needs_whole_flows());
    }
  } else if (fragments_.waiting() != 0) {
    release_overdue_fragments();
  } else if (input_.ended()) {
    router_.close();
    finished_ = true;
  }
  if (burst_.size == 0) return arrived;
  router_.route(*rules_, burst_);
  router_.flush();
  return std::max(arrived, burst_.size);
}

// True if there is a fragment among them.
bool ParseStage::parse_headers() {
  constexpr std::size_t ahead = 8;
  const std::size_t count = burst_.size;
  for (std::size_t i = 0; i < count; ++i) __builtin_prefetch(burst_.packets[i]);
  for (std::size_t i = 0; i < std::min(ahead, count); ++i)
    __builtin_prefetch(data(burst_.packets[i]));
  static_assert(burst_size < 256 && content_names.size() <= 8, "a byte counts each kind");
  std::uint64_t tally = 0;
  unsigned fragments = 0;
  for (std::size_t i = 0; i < count; ++i) {
    if (i + ahead < count) __builtin_prefetch(data(burst_.packets[i + ahead]));
    Headers& headers = burst_.headers[i];
    flattener_.parse(burst_.packets[i], headers);
    tally += std::uint64_t{1} << (8 * static_cast<unsigned>(headers.content));
    fragments |= headers.fragment_count;
  }
  for (std::size_t kind = 0; tally != 0; ++kind, tally >>= 8) parsed_[kind].add(tally & 0xff);
  return fragments != 0;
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
  ledger_.drop(Packets{burst_.packets}.first(burst_.size), DropReason::shutdown);
  input_.abandon(ledger_);
}

}  // namespace ringpipe
