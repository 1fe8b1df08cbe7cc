#include "stages/recording/indexer.hpp"

#include "stages/packet/flow_key.hpp"

namespace ringpipe::recording {

std::size_t Indexer::memory_for(std::size_t flows) {
  constexpr std::size_t tables = 5 * HugeMemory::page_size;
  const std::size_t packets = flows * (most_packets / most_flows);
  return tables + flows * (sizeof(FlowEntry) + sizeof(ServerName)) +
         3 * (flows * sizeof(IndexedFlow) + packets * sizeof(IndexContents::Posting));
}

Indexer::Indexer(std::size_t flows) : flow_limit_(flows), table_({.capacity = flows}) {
  for (Slot& slot : slots_) free_.push_back(&slot);
}

void Indexer::begin(std::uint64_t offset) {
  take(offset);
  labels_.clear();
  longest_label_ = 0;
  contents_.slice = {.begin = offset, .last_stretch = offset};
  next_stretch_ = offset;
}

void Indexer::cover(Time time) {
  contents_.slice.first = std::min(contents_.slice.first, time);
  contents_.slice.last = std::max(contents_.slice.last, time);
}

void Indexer::add(const pcap::Record& record, std::uint64_t offset, bool lasts) {
  constexpr std::size_t stretch = 256 << 10;
  cover(record.time);
  ++contents_.slice.packets;
  if (offset - next_stretch_ > stretch)
    contents_.slice.last_stretch = std::exchange(next_stretch_, offset);
  if (!record.is_framed) return;

  Slot& slot = *free_.back();
  free_.pop_back();
  const auto copy = [&] {
    slot.copy.assign(record.front.begin(), record.front.end());
    slot.copy.insert(slot.copy.end(), record.rest.begin(), record.rest.end());
    return Bytes{slot.copy};
  };
  slot.time = record.time;
  slot.offset = offset - contents_.slice.begin;
  slot.size = record.front.size() + record.rest.size();
  Bytes frame = lasts && record.rest.empty() ? record.front : copy();
  Headers& headers = burst_->headers[burst_->size];
  parse(frame.first(std::min<std::size_t>(frame.size(), 0xffff)), slot.size + record.cut, headers);
  if (headers.fragment_count != 0) {
    has_fragments_ = true;
    frame = copy();  // since it may have to wait
  }
  burst_->packets[burst_->size++] = slot.packet.borrow(frame, slot.size + record.cut, record.time);
  if (burst_->size == burst_size) flush();
}

void Indexer::add(const Note& note) {
  if (const auto* const loss = std::get_if<Loss>(&note.says)) {
    contents_.losses.push_back(*loss);
    cover(loss->first);
  } else if (const auto* const cut = std::get_if<note::Cut>(&note.says)) {
    contents_.flows.push_back(
        {.key = cut->key, .first = note.time, .last = note.time, .cut = cut->reason});
  } else if (const auto* const label = std::get_if<note::Label>(&note.says)) {
    labels_[{label->family, config::to_number(label->address), note.time}] = label->text;
    longest_label_ = std::max(longest_label_, label->text.size());
    return;
  }
  if (!std::holds_alternative<note::Tunnels>(note.says)) cover(note.time);
}

std::string_view Indexer::label_at(const config::Address& address, Family family, Time time) const {
  const config::AddressNumber number = config::to_number(address);
  const auto next = labels_.upper_bound({family, number, time});
  if (next == labels_.begin()) return {};
  const auto& [key, text] = *std::prev(next);
  return std::get<0>(key) == family && std::get<1>(key) == number ? std::string_view{text} : "";
}

void Indexer::flush() {
  if (std::exchange(has_fragments_, false) || fragments_.waiting() != 0)
    fragments_.complete(*burst_, true);
  file_burst();
}

void Indexer::file_burst() {
  Burst& burst = *burst_;
  if (burst.size == 0) return;
  table_.track(burst);
  for (std::size_t i = 0; i < burst.size; ++i) {
    const TrackedPacket& tracked = burst.tracked[i];
    const Headers& headers = burst.headers[i];
    auto* const slot = reinterpret_cast<Slot*>(burst.packets[i]);
    const Time time = time_of(burst.packets[i]);
    free_.push_back(slot);
    FlowKey room;
    if (headers.conversation().family == Family::none) continue;
    post(tracked.flow != nullptr ? flow_of(tracked, ticket_of(burst.packets[i]), time)
                                 : flow_by_key(flow_key(headers, room), time, false),
         *slot);
    // An ICMP error is found by the flow that it quotes, and by its own.
    if (headers.has_affinity && headers.has_icmp)
      post(flow_by_key(
               tracked.is_stray_error ? flow_key(headers, room) : own_flow_key(headers, room), time,
               true),
           *slot);
  }
  burst.size = 0;
  table_.finish_burst();
  table_.maintain(false);
}

std::uint32_t Indexer::flow_of(const TrackedPacket& tracked, Ticket ticket, Time time) {
  const FlowEntry& entry = *tracked.flow;
  if (ticket.flow >= known_.size()) known_.resize(2 * std::size_t{ticket.flow});
  Known& known = known_[ticket.flow];
  const bool is_new = known.first != entry.first || known.check != ticket.check;
  if (is_new || known.slice != slice_number_) {
    known = {entry.first, slice_number_, static_cast<std::uint32_t>(contents_.flows.size()),
             static_cast<std::uint16_t>(ticket.check)};
    IndexedFlow& flow =
        contents_.flows.emplace_back(IndexedFlow{.key = entry.key, .first = time, .last = time});
    // A SYN inside an earlier connection counts for the new one only once it has been answered.
    flow.opens = is_new && tracked.opens_or_closes && entry.has_seen_syn() &&
                 tracked.ordinal == (tracked.from_dst ? 2 : 1);
    if (flow.opens) flow.first = std::max(std::min(time, entry.first), contents_.slice.first);
  }
  if (tracked.name != nullptr && contents_.flows[known.flow].server_name.empty())
    name_bytes_ += (contents_.flows[known.flow].server_name = tracked.name->text.view()).size();
  return known.flow;
}

std::uint32_t Indexer::flow_by_key(const FlowKey& key, Time time, bool is_alias) {
  const auto [entry, is_new] =
      by_key_.try_emplace({is_alias, Conversation{key}}, contents_.flows.size());
  if (is_new)
    contents_.flows.push_back({.key = key, .first = time, .last = time, .is_alias = is_alias});
  return entry->second;
}

void Indexer::post(std::uint32_t flow, const Slot& slot) {
  IndexedFlow& counted = contents_.flows[flow];
  const Time time = slot.time;
  counted.first = std::min(counted.first, time);
  counted.last = std::max(counted.last, time);
  counted.packets += 1;
  counted.bytes += slot.size;
  contents_.postings.push_back({flow, slot.offset});
}

IndexContents Indexer::take(std::uint64_t end) {
  flush();
  fragments_.release(*burst_, never);
  file_burst();
  contents_.slice.end = end;
  for (std::size_t i = 0; i < contents_.flows.size() && !labels_.empty(); ++i) {
    IndexedFlow& flow = contents_.flows[i];
    flow.src_name = label_at(flow.key.src, flow.key.family, flow.first);
    flow.dst_name = label_at(flow.key.dst, flow.key.family, flow.first);
  }
  ++slice_number_;
  by_key_.clear();
  name_bytes_ = 0;
  next_stretch_ = end;
  return std::exchange(contents_, {.slice = {.begin = end, .last_stretch = end}});
}

bool Indexer::is_full(std::uint64_t offset) const {
  return contents_.flows.size() + contents_.losses.size() >= flow_limit_ ||
         contents_.postings.size() >= flow_limit_ * (most_packets / most_flows) ||
         offset - contents_.slice.begin >= most_bytes;
}

std::size_t Indexer::index_size() const {
  constexpr std::size_t per_flow = 96, per_posting = 4, fixed = 1024;
  return fixed + name_bytes_ + contents_.postings.size() * per_posting +
         (contents_.flows.size() + contents_.losses.size()) * (per_flow + 2 * longest_label_);
}

}  // namespace ringpipe::recording
