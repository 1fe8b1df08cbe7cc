#include "stages/rules/early_cutter.hpp"

namespace ringpipe {

void EarlyCutter::follow(const RuleTable& rules, FlowTable& flows) {
  rules_ = &rules;
  flows_ = &flows;
  // A flow may now be dropped before it is tracked, as ringpipe's own.
  hints.clear();
}

EarlyCut::Verdict EarlyCutter::judge(Packet* borrowed, Bytes frame, Unrouted& unrouted) {
  Headers& headers = burst_.headers[0];
  // Such a frame may still be a flow's SYN, with IP options or in a tunnel.
  if (!parse_plain(frame, headers)) parse(frame, frame.size(), headers);
  if (headers.inner().proto != ip_protocol::tcp) return Verdict::copy;
  const std::uint64_t hash = hash_flow(headers.inner());
  const std::uint64_t hint = CutHints::of(headers.inner(), hash);
  const std::size_t bit = hash % unrouted.size();
  if (hints.has(hint) && headers.is_plain()) {
    if (unrouted[bit]) return Verdict::wait;
    if (would_be_cut(borrowed, frame)) return Verdict::cut;
    hints.erase(hint);
  }
  unrouted[bit] = true;
  return Verdict::copy;
}

bool EarlyCutter::would_be_cut(Packet* borrowed, Bytes bytes) {
  const Headers& headers = burst_.headers[0];
  const bool is_unfinished = (borrowed->ol_flags & has_offload) != 0;
  if (is_unfinished && (rules_->tells_segments_apart() || headers.network_end != bytes.size()))
    return false;
  const std::optional<TcpFrame> frame =
      TcpFrame::of(bytes, headers, is_unfinished ? meta(borrowed).offload.gso_size : 0);
  if (!frame || !flows_->preview(*frame, time_of(borrowed), preview_)) return false;
  frame_ = *frame;
  burst_.size = 1;
  burst_.packets[0] = borrowed;
  burst_.tracked = &preview_.tracked;
  rule_ = router_.only_rule_for(*rules_, burst_);
  return rule_ != nullptr && rule_->early_cutoff != nullptr &&
         rule_->early_cutoff->would_drop(preview_.tracked, time_of(borrowed), *flows_);
}

void EarlyCutter::count_cut() {
  const Time time = time_of(burst_.packets[0]);
  const std::size_t segments = frame_.segments, stage = router_.stage();
  ++count_;
  ledger_.count_copies(segments - 1);
  survey_.count_plain_tcp(segments);
  rule_->counters[stage].add(segments, frame_.bytes.size() + (segments - 1) * frame_.payload);
  const Action::Repeats repeats = rule_->early_dedup != nullptr
                                      ? rule_->early_dedup->repeats_in(frame_, time, stage)
                                      : Action::Repeats{};
  flows_->count_as_cut(frame_, preview_, repeats.packets, repeats.bytes);
  ledger_.count_lost(repeats.packets, DropReason{"duplicate"});
  ledger_.count_lost(segments - repeats.packets, DropReason{"cutoff"});
  if (repeats.packets == segments) return;
  for (const auto& notices : rule_->recordings)
    flows_->tell_of_cut(*preview_.tracked.flow, time, DropReason{"cutoff"}, *notices);
}

}  // namespace ringpipe
