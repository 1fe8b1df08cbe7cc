// A flow's way out of the table. A sweep looks at a few entries between bursts, so none is long.
#include "stages/flows/flow_table.hpp"

namespace ringpipe {

FlowRecord FlowTable::record_of(const FlowEntry& flow, FlowEnd reason) const {
  FlowRecord record{flow.key, &flow, flow.first, flow.last, flow.packets, flow.bytes, flow.outputs};
  tallies_.each(flow.tallies, [&](Tallies::Tag tag, std::uint64_t count) {
    if (tag <= drop_reasons.size()) record.dropped[tag - 1] = count;
  });
  record.key.spare = 0;
  record.icmp = flow.icmp_kind();
  record.tcp_flags = flow.tcp_flags;
  record.end = reason;
  record.separate = setting_.separate;
  record.network = network_of(flow);
  record.escapes_cutoffs = !flow.meets_cutoff && flow.last > rules_since_ &&
                           !(rules_.cuts_by_name && flow.hello_looks != 0);
  if (flow.has_name) record.name = names_[flow.name].text;
  return record;
}

void FlowTable::record_ended() {
  for (const Ended& ended : ended_) {
    FlowEntry& flow = entries_[ended.number];
    if (!setting_.feeds.empty()) {
      const FlowRecord record = record_of(flow, ended.reason);
      for (RecordFeed* const feed : setting_.feeds) feed->push(record);
    }
    unpin(flow, ~config::PortSet{0});
    tallies_.release(flow.tallies);
    if (flow.has_name) names_.release(flow.name);
    flow.next_free = std::exchange(free_, ended.number);
  }
  ended_.clear();
}

// A live run's expiry waits for a writer that is behind, but not for one that is stuck.
bool FlowTable::feeds_have_room() {
  return std::ranges::count_if(setting_.feeds, [&](RecordFeed* feed) {
           return !feed->has_room(std::max(Burst::capacity, entries_per_step)) &&
                  !(setting_.live && feed->is_stalled());
         }) == 0;
}

std::size_t FlowTable::maintain(bool is_idle) {
  const std::size_t listed = (listing_ ? list() : 0) + (scrub_ ? scrub() : 0);
  if (active_ == 0) return listed;
  if (is_idle && setting_.live) now_ = wall_time();
  if (!setting_.live) now_ = is_shutting_down_ ? recent_times_.last() : recent_times_.earliest();
  if (next_swept_ == 0 && distance(now_, sweep_began_) >= sweep_period_) {
    sweep_began_ = now_;
    next_swept_ = 1;
  }
  return listed + (next_swept_ != 0 && feeds_have_room() ? sweep() : 0);
}

std::size_t FlowTable::sweep() {
  const Time active = setting_.timeouts.active;
  const std::uint32_t last = std::min<std::size_t>(used_, next_swept_ + entries_per_step - 1);
  for (; next_swept_ <= last; ++next_swept_) {
    FlowEntry& flow = entries_[next_swept_];
    if (!flow.is_live) continue;
    if (is_shutting_down_ || has_expired(flow)) {
      end(flow, FlowEnd::shutdown);
    } else if (now_ >= flow.first + active && !setting_.feeds.empty()) {
      const std::uint8_t due = (now_ - flow.first) / active % 64;
      if (flow.reports == due) continue;
      flow.reports = due;
      for (RecordFeed* const feed : setting_.feeds) feed->push(record_of(flow, FlowEnd::not_yet));
    }
  }
  if (last == used_) next_swept_ = 0;
  record_ended();
  return 1;
}

// Keeps a heap whose first is the smallest.
std::size_t FlowTable::list() {
  constexpr auto is_larger = [](const FlowRecord& left, const FlowRecord& right) {
    return left.all_bytes() > right.all_bytes();
  };
  std::vector<FlowRecord>& largest = listing_->largest;
  for (std::size_t step = 0; step < entries_per_step && listing_->next <= used_; ++step) {
    FlowEntry& flow = entries_[listing_->next++];
    if (!flow.is_live) continue;
    if (const std::optional<CommunityId>& id = listing_->id;
        id && (flow.is_closed() ||
               std::ranges::count(ids_of(flow), load<std::uint64_t>(id->data())) == 0))
      continue;
    if (largest.size() == listing_->most) {
      if (flow.bytes[0] + flow.bytes[1] <= largest.front().all_bytes()) continue;
      std::ranges::pop_heap(largest, is_larger);
      largest.pop_back();
    }
    largest.push_back(record_of(flow, FlowEnd::not_yet));
    std::ranges::push_heap(largest, is_larger);
  }
  if (listing_->next > used_) std::exchange(listing_, nullptr)->is_done = true;
  return 1;
}

void FlowTable::prepare(Wait& wait) {
  if ((next_swept_ != 0 && active_ != 0) || !can_track()) wait.at_most(200 * microsecond);
  if (setting_.live && active_ != 0)
    wait.at_most(sweep_period_ - std::min(sweep_period_, distance(now_, sweep_began_)));
}

void FlowTable::shut_down() {
  if (!std::exchange(is_shutting_down_, true)) next_swept_ = 1;
}

bool FlowTable::is_written() {
  return std::ranges::all_of(setting_.feeds, &RecordFeed::is_drained);
}

void FlowTable::end_all(Time deadline) {
  now_ = setting_.live ? wall_time() : recent_times_.last();
  setting_.live = true;
  shut_down();
  while (active_ != 0) {
    if (feeds_have_room() || steady_time() > deadline) {
      sweep();
    } else {
      std::this_thread::sleep_for(std::chrono::microseconds{200});
    }
  }
}

// Ends before starts, so that the difference is never negative.
void FlowTable::add_counters_to(FlowCounters& counters) const {
  for (std::size_t reason = 0; reason < ends_.size(); ++reason)
    counters.ended[reason] += ends_[reason].get();
  counters.created += created_.get();
  for (std::size_t port = 0; port < pinned_.size(); ++port)
    counters.pinned[port] += pinned_[port].get();
  const std::array refused{refused_flows_.get(), refused_counts_.get(), refused_names_.get(),
                           hellos_.abandoned()};
  for (std::size_t kind = 0; kind < refused.size(); ++kind) counters.refused[kind] += refused[kind];
}

}  // namespace ringpipe
