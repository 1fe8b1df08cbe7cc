#include "stages/actions/split_vlans.hpp"

#include <fmt/core.h>

namespace ringpipe {
namespace {

bool follows(const ActionContext& context, std::string_view kind) {
  return std::ranges::count(context.later_actions, kind, &config::Action::kind) != 0;
}

bool is_tagged(const ActionPacket& item) {
  const auto* const frame = wire::view<wire::Ethernet>(first_segment(item.packet), 0);
  return item.original->inner_vlan_count != 0 ||
         (frame != nullptr && ethertype::is_tag(frame->type));
}

std::string describe(std::uint32_t vlan) {
  return vlan != 0 ? fmt::format("on VLAN {}", vlan) : "untagged";
}

}  // namespace

SplitVlans::SplitVlans(const ActionContext& context)
    : is_needed_(!follows(context, "strip_vlan") && !context.separate.vlan),
      is_unwrapped_later_(follows(context, "decap")),
      salt_(hash_name(context.identity)),
      watches_(context.state.get<std::vector<Watch>>("split VLANs", context.stages.count)),
      finding_(context.state.get<Finding>("split VLANs of " + context.identity)) {}

bool SplitVlans::wants(std::span<const ActionPacket> batch, std::size_t stage) const {
  // Both directions must fall into one run, so a run is long and the pause is longer.
  constexpr std::uint32_t batches_in_run = 256, runs_in_turn = 64;
  if (!is_needed_ || finding_->vlans.load(std::memory_order_relaxed) != 0) return false;
  Watch& watch = (*watches_)[stage];
  if (batch.size() >= burst_size / 2 && watch.large_batches++ / batches_in_run % runs_in_turn != 0)
    return false;
  watch.has_seen_tag = watch.has_seen_tag || std::ranges::any_of(batch, is_tagged);
  return watch.has_seen_tag;
}

void SplitVlans::note(const ActionPacket& item, bool is_duplicate, PacketEditor& editor) const {
  // With no duplicate to show that `dedup` is the cause, it takes more than a few stray packets.
  constexpr std::uint16_t enough_packets = 4;
  const FlowKey& flow = item.original->inner();
  if (!flow.has_ports) return;
  ActionPacket copy = item;
  const Headers& now = editor.headers(copy);
  const bool is_inside = now.has_inner && (is_unwrapped_later_ || now.inner_vlan_count != 0);
  const std::uint16_t vlan = is_inside ? (now.inner_vlan_count != 0 ? now.inner_vlans[0] : 0)
                                       : (now.vlan_count != 0 ? now.vlans[0] : 0);

  const std::uint64_t hash = mix(hash_flow(flow) + salt_);
  auto& slots = (*watches_)[editor.stage].slots;
  Slot& slot = slots[scale_hash(hash, slots.size())];
  if (slot.flow != hash) slot = {hash};
  if (!is_duplicate) {
    const std::size_t side = flow.is_descending() ? 1 : 0;
    slot.vlans[side] |= std::uint64_t{1} << vlan % 61;
    slot.last_vlan[side] = vlan;
    slot.packets[side] = std::min<int>(slot.packets[side] + 1, enough_packets);
  }
  if ((slot.vlans[0] & slot.vlans[1]) == 0 &&
      std::min(slot.packets[0], slot.packets[1]) >= (is_duplicate ? 1 : enough_packets))
    finding_->vlans.store(slot.last_vlan[0] << 16 | slot.last_vlan[1], std::memory_order_relaxed);
}

std::string SplitVlans::take_advice() const {
  const std::uint32_t vlans = finding_->vlans.load(std::memory_order_relaxed);
  if (vlans == 0 || std::exchange(finding_->is_told, true)) return {};
  return fmt::format(
      "after dedup, a flow has one direction {} and the other {}, as on a mirrored trunk; a sensor "
      "that keys flows by VLAN, as Suricata does, then misses its alerts; put strip_vlan before "
      "dedup",
      describe(vlans >> 16), describe(vlans & 0xffff));
}

}  // namespace ringpipe
