#include "stages/flows/flow_record.hpp"

namespace ringpipe {

void FlowRecord::add_tally(Tallies::Tag tag, std::uint64_t count) {
  is_complete = is_complete && tally_count < tallies.size();
  if (tally_count < tallies.size()) tallies[tally_count++] = Tallies::zero_of(tag) + count;
}

void FlowRecord::swap_ends() {
  key = key.reversed();
  for (BySide* const counts : {&packets, &bytes, &undelivered})
    std::swap((*counts)[0], (*counts)[1]);
  std::swap(tcp_flags[0], tcp_flags[1]);
  if (icmp) icmp->type = icmp_counterpart(key.proto, icmp->type).value_or(icmp->type);
  has_swapped_ends = !has_swapped_ends;
}

void FlowRecord::for_collectors() {
  using namespace tally_tag;
  constexpr std::size_t duplicate = DropReason{"duplicate"}.index();
  for (const Tallies::Tally kept : std::span{tallies}.first(tally_count)) {
    const Tallies::Tag tag = Tallies::tag_of(kept);
    const std::uint64_t count = Tallies::count_of(kept);
    if (tag < duplicate_bytes || (tag >= first_sent && tag < first_lost)) continue;
    const std::size_t side =
        (tag - (tag < first_sent ? duplicate_bytes : first_lost) + (has_swapped_ends ? 1 : 0)) % 2;
    if (tag < first_dropped) {
      bytes[side] -= std::min(bytes[side], count);
    } else if (tag == tally_tag::dropped(duplicate, 0) || tag == tally_tag::dropped(duplicate, 1)) {
      packets[side] -= std::min(packets[side], count);
    } else {
      undelivered[side] += count;
    }
  }
}

std::uint64_t FlowRecord::tally(Tallies::Tag tag) const {
  const std::span kept = std::span{tallies}.first(tally_count);
  const auto found = std::ranges::find(kept, tag, Tallies::tag_of);
  return found != kept.end() ? Tallies::count_of(*found) : 0;
}

bool FlowRecord::has_tallies(std::size_t first_tag, std::size_t end_tag) const {
  return std::ranges::any_of(
      std::span{tallies}.first(tally_count),
      [&](Tallies::Tag tag) { return tag >= first_tag && tag < end_tag; }, Tallies::tag_of);
}

std::uint64_t FlowRecord::dropped(std::size_t reason) const {
  return tally(tally_tag::dropped(reason, 0)) + tally(tally_tag::dropped(reason, 1)) +
         (reason == DropReason{"duplicate"}.index() ? tally(tally_tag::repeated_duplicates) : 0);
}

std::uint64_t FlowRecord::lost(config::PortId output, std::size_t reason) const {
  return tally(tally_tag::lost(output, reason, 0)) + tally(tally_tag::lost(output, reason, 1));
}

bool FlowRecord::has_lost(config::PortId output) const {
  return has_tallies(tally_tag::lost(output, 0, 0), tally_tag::lost(output + 1, 0, 0));
}

std::uint64_t FlowRecord::sent(config::PortId output) const {
  std::uint64_t count = tally(tally_tag::sent(output));
  for (std::size_t reason = 0; reason < drop_reasons.size() && has_lost(output); ++reason)
    count -= std::min(count, lost(output, reason));
  return count;
}

}  // namespace ringpipe
