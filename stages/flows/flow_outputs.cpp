// What a flow remembers of its outputs: which one `balance` keeps it with, and where it is shed.
#include "stages/flows/flow_table.hpp"

namespace ringpipe {
namespace {

config::PortSet port_of(std::uint64_t pin) { return pin != 0 ? config::port_bit(pin - 1) : 0; }

bool is_pin(Tallies::Tag tag) {
  return tag >= tally_tag::first_pin && tag < tally_tag::first_cutoff;
}

void count_down(Counter& counter) { counter.set(counter.get() - 1); }

}  // namespace

config::PortSet FlowTable::pinned(FlowEntry& flow, Tallies::Tag tag) {
  if (tag == own_pin) return port_of(flow.pin());
  const Tallies::Tally* const kept = tally(flow, tag);
  return kept != nullptr ? port_of(Tallies::count_of(*kept)) : 0;
}

void FlowTable::pin(FlowEntry& flow, Tallies::Tag tag, config::PortId port) {
  std::uint64_t before = 0;
  if (tag == own_pin) {
    before = std::exchange(flow.pin(), port + 1);
  } else if (Tallies::Tally* const kept = tallies_.find(flow.tallies, tag)) {
    before = Tallies::count_of(*kept);
    Tallies::set_count(*kept, port + 1);
  } else {
    return;
  }
  if (before != 0) count_down(pinned_[before - 1]);
  pinned_[port].add(1);
}

void FlowTable::release_pin(FlowEntry& flow, Tallies::Tag tag) {
  const config::PortSet port = pinned(flow, tag);
  if (port == 0) return;
  count_down(pinned_[std::countr_zero(port)]);
  if (tag == own_pin) {
    flow.pin() = 0;
  } else {
    Tallies::set_count(*tallies_.find(flow.tallies, tag), 0);
  }
}

void FlowTable::inherit_pins(FlowEntry& flow, const FlowEntry& predecessor) {
  if (predecessor.key.spare != 0) pin(flow, own_pin, predecessor.key.spare - 1);
  tallies_.each(predecessor.tallies, [&](Tallies::Tag tag, std::uint64_t kept) {
    if (is_pin(tag) && kept != 0) pin(flow, tag, kept - 1);
  });
}

// Takes away the flow's pins to these ports, and those that it keeps under these tags.
void FlowTable::unpin(FlowEntry& flow, config::PortSet ports, const TagSet* tags) {
  if ((port_of(flow.pin()) & ports) != 0) count_down(pinned_[std::exchange(flow.pin(), 0) - 1]);
  tallies_.each(flow.tallies, [&](Tallies::Tag tag, std::uint64_t pin) {
    if (!is_pin(tag) || pin == 0) return;
    if ((port_of(pin) & ports) == 0 && (tags == nullptr || !(*tags)[tag])) return;
    count_down(pinned_[pin - 1]);
    Tallies::set_count(*tallies_.find(flow.tallies, tag), 0);
  });
}

// A flow that has no room to say where it is shed is judged by its size each time.
bool FlowTable::is_shed_at(FlowEntry& flow, config::PortId port) {
  const Tallies::Tally* const mark = tally(flow, tally_tag::first_shed + port);
  return mark != nullptr && Tallies::count_of(*mark) != 0;
}

void FlowTable::start_shedding(FlowEntry& flow, config::PortId port) {
  flow.is_shed = true;
  if (Tallies::Tally* const mark = tally(flow, tally_tag::first_shed + port))
    Tallies::set_count(*mark, 1);
}

void FlowTable::tell_of_cut(FlowEntry& flow, Time time, DropReason reason, CutNotices& notices) {
  Tallies::Tally* const told = tallies_.find(flow.tallies, tally_tag::first_notice + notices.port);
  if (told == nullptr ||
      (Tallies::count_of(*told) != 0 &&
       distance(Tallies::count_of(*told) * millisecond, time) < CutNotices::repeat_time))
    return;
  FlowKey key = flow.key;
  key.spare = 0;
  if (notices.ring.try_push({key, time, reason})) Tallies::set_count(*told, time / millisecond);
}

std::size_t FlowTable::scrub() {
  for (std::size_t step = 0; step < entries_per_step && scrub_->next <= used_; ++step) {
    FlowEntry& flow = entries_[scrub_->next++];
    FlowDetail& detail = detail_of(flow);
    if (!flow.is_live && detail.is_waiting == 0) continue;
    const bool forgets_input = detail.input != 0 && (scrub_->ports >> (detail.input - 1) & 1) != 0;
    if (forgets_input) detail.input = 0;
    if (forgets_input || (outputs_of(flow) & scrub_->ports) != 0) detail.is_incomplete = 1;
    unpin(flow, scrub_->ports, &scrub_->tags);
    tallies_.erase_if(flow.tallies, [this](Tallies::Tag tag) {
      return scrub_->tags[tag] || (tally_tag::output_of(tag) & scrub_->ports) != 0;
    });
  }
  if (scrub_->next > used_) std::exchange(scrub_, nullptr)->is_done = true;
  return 1;
}

}  // namespace ringpipe
