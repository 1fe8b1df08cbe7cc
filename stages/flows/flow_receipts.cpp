// What became of a flow's packets, and the record that says so. An ended flow keeps its entry until
// its outputs have sent or reported its last packets, so that no record claims what never left.
#include "stages/flows/flow_table.hpp"

namespace ringpipe {
namespace {

using Moment = Deliveries::Moment;

// In a live run, how long a flow may hold up the records behind it, and how long it waits in all.
constexpr Moment recent_patience = 250, late_patience = 10'000;

}  // namespace

void FlowTable::refuse_count(const FlowEntry& flow) {
  refused_counts_.add(1);
  detail_of(flow).is_incomplete = 1;
}

void FlowTable::count_duplicate(const TrackedPacket& packet) {
  if (packet.is_duplicate) return count(packet, tally_tag::repeated_duplicates);
  packet.is_duplicate = true;
  const std::size_t side = packet.from_dst ? 1 : 0;
  count(packet, tally_tag::dropped(DropReason{"duplicate"}.index(), side));
  if (setting_.counts_duplicate_bytes)
    count(packet, tally_tag::duplicate_bytes + side, packet.bytes);
}

bool FlowTable::read_reports() {
  if (inbox_ == nullptr) return true;
  // It takes only those that are there now, so that a busy reporter cannot keep the lcore.
  std::size_t left = inbox_->reports.size();
  for (; left != 0; --left) {
    const std::optional<Deliveries::Report> report = inbox_->reports.try_pop();
    if (!report) break;
    take_report(*report);
  }
  if (inbox_->in_doubt.load() != 0) {
    const config::PortSet ports = inbox_->in_doubt.exchange(0);
    doubted_ |= ports;
    for (config::PortSet rest = ports; rest != 0; rest &= rest - 1)
      doubted_at_[std::countr_zero(rest)] = setting_.live ? wall_time() : never;
  }
  return left == 0;
}

void FlowTable::take_report(Deliveries::Report report) {
  const Ticket ticket = report.ticket;
  FlowEntry& flow = entries_[ticket.flow];
  // A flow whose record could not wait for the report has gone, as incomplete.
  if ((!flow.is_live && detail_of(flow).is_waiting == 0) ||
      ticket_check(hash_of(flow.key, network_of(flow))) != ticket.check)
    return;
  if (report.event() == Deliveries::Report::doubted) {
    detail_of(flow).is_incomplete = 1;
    return;
  }
  const bool is_split = report.event() == Deliveries::Report::split;
  if (Tallies::Tally* const count =
          tally(flow, is_split ? tally_tag::sent(report.output())
                               : tally_tag::lost(report.output(), report.event(), ticket.from_dst)))
    ++*count;
  Tallies::Tally* const truncated =
      ticket.is_truncated != 0 && !is_split ? tally(flow, tally_tag::truncated) : nullptr;
  if (truncated != nullptr && Tallies::count_of(*truncated) != 0) --*truncated;
}

config::PortSet FlowTable::outputs_of(const FlowEntry& flow) const {
  config::PortSet outputs = 0;
  tallies_.each(flow.tallies, [&](Tallies::Tag tag, std::uint64_t count) {
    if (count != 0 && tag < tally_tag::first_lost) outputs |= tally_tag::output_of(tag);
  });
  return outputs;
}

FlowRecord FlowTable::record_of(const FlowEntry& flow, FlowEnd reason) const {
  const FlowDetail& detail = detail_of(flow);
  const TimeSpan times =
      detail.is_recorded != 0 ? recorded_times_[number_of(flow)] : TimeSpan{flow.first, flow.last};
  FlowRecord record;
  record.key = flow.key;
  record.key.spare = 0;
  record.entry = &flow;
  record.first = times.first;
  record.last = times.last;
  record.began = flow.first;
  record.tcp_flags = flow.tcp_flags;
  record.packets = flow.packets;
  record.bytes = flow.bytes;
  if ((record.icmp = flow.icmp_kind())) {
    record.key.src_port = record.key.dst_port = {};
    record.key.has_ports = false;
  }
  record.end = reason;
  record.network = {detail.vni, detail.has_vni, detail.vlan};
  if (detail.input != 0) record.input = detail.input - 1;
  if (detail.has_interface != 0) record.interface = interfaces_[number_of(flow)];
  record.port_names = setting_.port_names != nullptr ? &setting_.port_names->current() : nullptr;
  record.outputs = outputs_of(flow);
  record.is_complete = detail.is_incomplete == 0;
  tallies_.each(flow.tallies, [&](Tallies::Tag tag, std::uint64_t count) {
    if (tag < tally_tag::first_shed && count != 0) record.add_tally(tag, count);
  });
  for (config::PortSet rest = record.outputs & doubted_; rest != 0; rest &= rest - 1)
    record.is_complete = record.is_complete && flow.first > doubted_at_[std::countr_zero(rest)];
  if (setting_.deliveries != nullptr && setting_.deliveries->last_input_loss > flow.first)
    record.is_complete = false;
  record.escapes_cutoffs = !flow.meets_cutoff && flow.last > rules_since_ &&
                           !(rules_.cuts_by_name && flow.hello_looks != 0);
  if (flow.has_name) record.name = names_[flow.name].text;
  if (rules_.follows_streams)
    record.encrypted = streams_[number_of(flow)].encryption.protocol_name();
  if (detail.dst_is_client != 0) record.swap_ends();
  return record;
}

void FlowTable::push(WaitingQueue& queue, std::uint32_t number) {
  details_[number].waiting.next = 0;
  (queue.head != 0 ? details_[queue.tail].waiting.next : queue.head) = number;
  queue.tail = number;
}

FlowEntry& FlowTable::pop(WaitingQueue& queue) {
  return entries_[std::exchange(queue.head, details_[queue.head].waiting.next)];
}

void FlowTable::queue_ended() {
  const bool waits = !setting_.feeds.empty();
  if (waits) newest_waiting_ = Deliveries::now() + 1;
  for (const std::uint32_t number : ended_) {
    unpin(entries_[number], ~config::PortSet{0});
    details_[number].waiting = {0, static_cast<std::uint32_t>(newest_waiting_)};
    waits ? push(recent_, number) : release(entries_[number]);
  }
  ended_.clear();
}

Moment FlowTable::waiting_since(std::uint32_t number) const {
  return newest_waiting_ -
         (static_cast<std::uint32_t>(newest_waiting_) - details_[number].waiting.since);
}

// Returns 0 if no record was ready.
std::size_t FlowTable::write_settled() {
  const Moment now = Deliveries::now();
  if (setting_.deliveries != nullptr && asked_ < newest_waiting_ && asked_ < now)
    setting_.deliveries->ask(asked_ = now);
  if (!feeds_have_room()) return 0;

  // The reports are read after an output's progress, so none that it had posted by then is missed.
  std::array<Moment, config::limits::ports> settled;  // NOLINT(*-member-init): filled as needed
  config::PortSet known = 0;
  const auto is_settled = [&](std::uint32_t number) {
    for (config::PortSet rest = inbox_ != nullptr ? outputs_of(entries_[number]) : 0; rest != 0;
         rest &= rest - 1) {
      const int port = std::countr_zero(rest);
      if ((known & config::port_bit(port)) == 0) {
        settled[port] = setting_.deliveries->settled(port);
        if (!read_reports()) settled[port] = 0;
        known |= config::port_bit(port);
      }
      if (settled[port] < waiting_since(number)) return false;
    }
    return true;
  };
  std::size_t steps = 0;
  for (WaitingQueue* const queue : {&late_, &recent_}) {
    for (; queue->head != 0 && steps < entries_per_step; ++steps) {
      const bool is_ready = is_settled(queue->head);
      const Moment deadline =
          waiting_since(queue->head) + (queue == &late_ ? late_patience : recent_patience);
      if (!is_ready && (!setting_.live || now < deadline)) break;
      FlowEntry& flow = pop(*queue);
      is_ready || queue == &late_ ? write_record(flow, is_ready) : push(late_, number_of(flow));
    }
  }
  return steps;
}

// A live run cannot wait, so its oldest records go as they are.
bool FlowTable::free_entries() {
  while (write_settled() != 0 && !has_spare_entries()) continue;
  while (setting_.live && !has_spare_entries())
    write_record(pop(late_.head != 0 ? late_ : recent_), false);
  return has_spare_entries();
}

void FlowTable::write_record(FlowEntry& flow, bool is_settled) {
  FlowRecord record = record_of(flow, static_cast<FlowEnd>(detail_of(flow).end));
  record.is_complete = record.is_complete && (is_settled || record.outputs == 0);
  for (RecordFeed* const feed : setting_.feeds) feed->push(record);
  release(flow);
}

void FlowTable::release(FlowEntry& flow) {
  tallies_.release(flow.tallies);
  if (flow.has_name) names_.release(flow.name);
  detail_of(flow).is_waiting = 0;
  --waiting_;
  flow.next_free = std::exchange(free_, number_of(flow));
}

}  // namespace ringpipe
