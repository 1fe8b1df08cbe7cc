// A flow's way out of the table. A sweep looks at a few entries between bursts, so none is long.
#include "stages/flows/flow_table.hpp"

namespace ringpipe {

// A live run's expiry waits for a writer that is behind, but not for one that is stuck.
bool FlowTable::feeds_have_room() {
  return std::ranges::count_if(setting_.feeds, [&](RecordFeed* feed) {
           return !feed->has_room(std::max(Burst::capacity, entries_per_step)) &&
                  !(setting_.live && feed->is_stalled());
         }) == 0;
}

std::size_t FlowTable::maintain(bool is_idle, bool is_blocked) {
  read_reports();
  const std::size_t listed = (listing_ ? list() : 0) + (scrub_ ? scrub() : 0) +
                             (recent_.head != 0 || late_.head != 0 ? write_settled() : 0);
  if (active_ == 0 || is_blocked) return listed;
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
      if (detail_of(flow).reports == due) continue;
      detail_of(flow).reports = due;
      for (RecordFeed* const feed : setting_.feeds) feed->push(record_of(flow, FlowEnd::not_yet));
    }
  }
  if (last == used_) next_swept_ = 0;
  finish_burst();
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
  if (next_swept_ != 0 && active_ != 0) wait.at_most(200 * microsecond);
  if (recent_.head != 0) wait.at_most(setting_.live ? 5 * millisecond : 200 * microsecond);
  if (late_.head != 0) wait.at_most(100 * millisecond);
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
  read_reports();
  finish_burst();
  shut_down();
  while (!is_empty()) {
    if (!feeds_have_room() && steady_time() < deadline) {
      std::this_thread::sleep_for(std::chrono::microseconds{200});
    } else if (waiting_ == 0) {
      sweep();
    } else {
      for (std::size_t step = 0; step < entries_per_step && waiting_ != 0; ++step)
        write_record(pop(late_.head != 0 ? late_ : recent_), true);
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
