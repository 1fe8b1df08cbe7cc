// One lcore's flows. It takes no lock and allocates nothing. When it is full, a flow that has not
// come to much makes way, or else the new one goes untracked; either way its packets go on.
#pragma once

#include "config/limits.hpp"
#include "stages/flows/cut_notices.hpp"
#include "stages/flows/encryption.hpp"
#include "stages/flows/hello_collector.hpp"
#include "stages/flows/number_set.hpp"
#include "stages/flows/record_outlet.hpp"
#include "stages/flows/tally_tags.hpp"
#include "stages/packet/deliveries.hpp"
#include "stages/packet/network_id.hpp"
#include "stages/packet/packet.hpp"
#include "stages/packet/tcp_frame.hpp"

namespace ringpipe {

// The flows that every `cutoff` cuts off by request, and those that none does: the first bytes of
// their Community IDs, sorted.
struct ShuntSet {
  std::vector<std::uint64_t> shunted, kept;
};

// A request for the largest flows, which a table answers a little at a time.
struct FlowListing {
  FlowListing(std::size_t count, std::optional<CommunityId> its_id) : most(count), id(its_id) {
    largest.reserve(count);
  }

  std::size_t most;
  std::optional<CommunityId> id;  // if set, only the flows that have it and are not closed
  std::vector<FlowRecord> largest;
  std::uint32_t next = 1;
  std::atomic<bool> is_done{false};
};

// A request to forget outputs whose ids are about to be given to others, and the tallies of rules
// that have gone.
struct FlowScrub {
  config::PortSet ports = 0;
  TagSet tags;
  std::uint32_t next = 1;
  std::atomic<bool> is_done{false};
};

struct FlowCounters {
  // What a table may have no room for.
  static constexpr std::array<std::string_view, 4> refusal_names{"flow", "count", "name", "hello"};

  std::uint64_t created = 0;
  std::array<std::uint64_t, flow_end_names.size()> ended{};
  std::array<std::uint64_t, refusal_names.size()> refused{};
  std::array<std::uint64_t, config::limits::ports> pinned{};  // live flows, by their output
};

class FlowTable {
 public:
  struct Setting {
    std::size_t capacity = 0;
    config::Flows::Timeouts timeouts{};
    bool live = false;  // otherwise time is the packets' own, and no record may be lost
    std::vector<RecordFeed*> feeds{};
    config::Separation separate{};
    bool follows_streams = false;  // from the start, for the log or the first rules
    bool counts_duplicate_bytes = false;
    // A table that is given these hears what its outputs lose, and names them in its records.
    Deliveries* deliveries = nullptr;
    const PortNames* port_names = nullptr;
    std::size_t stage = 0;
  };

  // What the rules in force mean for the table.
  struct RuleTraits {
    bool follows_streams = false;
    bool cuts_by_name = false;  // a flow may come to a `cutoff` only once its name is known
  };

  // Without the arrays that only some runs use, and with few further tallies.
  static std::size_t bytes_for(std::size_t capacity);
  // In place of a TagLease's tag: the pin that lies in the flow's entry.
  static constexpr Tallies::Tag own_pin = 0;

  explicit FlowTable(Setting setting);

  void follow_rules(RuleTraits traits);
  [[nodiscard]] config::Separation separation() const { return setting_.separate; }

  // False while a file job has no entries free, because records have to wait. It finishes the last
  // burst, in case a reload has freed the stage since.
  bool can_track() {
    finish_burst();
    return has_spare_entries() || free_entries();
  }
  // Counts the burst's packets, gives them tickets, and sets `burst.tracked`.
  void track(Burst& burst);
  // Must come before the next `track`, once the burst's packets are in their outputs' rings. The
  // flows that have ended then wait for those to leave, and `maintain` writes their records.
  void finish_burst() {
    if (!ended_.empty()) queue_ended();
  }

  // What tracking a frame would do, if it is one that can be cut off before it is copied.
  struct Preview {
    TrackedPacket tracked;
    FlowStream stream{};
  };
  // Between bursts. It changes no flow, and is false for any other frame.
  bool preview(const TcpFrame& frame, Time time, Preview& preview);
  // Right after its preview: tracks the frame, with all of its segments dropped.
  void count_as_cut(const TcpFrame& frame, const Preview& preview, std::size_t duplicates,
                    std::size_t duplicate_bytes);

  // For the rules. Null if there is no room.
  Tallies::Tally* tally(FlowEntry& flow, Tallies::Tag tag) {
    Tallies::Tally* const found = tallies_.find(flow.tallies, tag);
    if (found == nullptr) [[unlikely]]
      refuse_count(flow);
    return found;
  }
  void count_drop(const TrackedPacket& packet, DropReason reason) {
    if (packet.flow == nullptr) return;
    if (reason == DropReason{"duplicate"}) return count_duplicate(packet);
    count(packet, tally_tag::dropped(reason.index(), packet.from_dst ? 1 : 0), packet.segments);
  }
  void count_sent(const TrackedPacket& packet, const Packet* as_sent, config::PortId port) {
    if (packet.flow == nullptr) return;
    count(packet, tally_tag::sent(port), packet.segments);
    if ((as_sent->ol_flags & is_truncated) != 0) count(packet, tally_tag::truncated);
  }
  // The port that the flow is kept with, as a set, which is empty at first.
  config::PortSet pinned(FlowEntry& flow, Tallies::Tag tag);
  void pin(FlowEntry& flow, Tallies::Tag tag, config::PortId port);
  void release_pin(FlowEntry& flow, Tallies::Tag tag);
  bool is_shed(FlowEntry& flow, config::PortId port) {
    return flow.is_shed && is_shed_at(flow, port);
  }
  void start_shedding(FlowEntry& flow, config::PortId port);
  void tell_of_cut(FlowEntry& flow, Time time, DropReason reason, CutNotices& notices);
  [[nodiscard]] bool has_shunts() const { return shunts_ != nullptr; }
  bool is_shunted(FlowEntry& flow) { return shunts_ && is_among(shunts_->shunted, flow); }
  bool is_kept(FlowEntry& flow) { return shunts_ && is_among(shunts_->kept, flow); }

  // Null for none. Returns the set that it replaces.
  std::shared_ptr<const ShuntSet> swap_shunts(std::shared_ptr<const ShuntSet> shunts) {
    return std::exchange(shunts_, std::move(shunts));
  }
  void start_listing(std::shared_ptr<FlowListing> listing) { listing_ = std::move(listing); }

  void start_scrub(std::shared_ptr<FlowScrub> scrub) { scrub_ = std::move(scrub); }

  // Does a little of what is due: reports, records, expiry, a listing, a scrub. Returns 0 if there
  // was nothing. No flow expires while the stage `is_blocked`, with packets that no ring has taken.
  std::size_t maintain(bool is_idle, bool is_blocked = false);
  void prepare(Wait& wait);
  // From now on `maintain` ends every flow.
  void shut_down();
  [[nodiscard]] bool is_empty() const { return active_ + waiting_ == 0; }
  bool is_written();
  // Takes in what the outputs have reported. False if more reports are on their way.
  bool read_reports();
  // Once the lcores and ports have stopped: ends the flows that are left, waiting for the writers
  // until then.
  void end_all(Time deadline);

  // For any thread.
  void add_counters_to(FlowCounters& counters) const;

 private:
  static constexpr std::size_t entries_per_step = 256;

  // The part of a flow's hash that its tickets carry.
  static std::uint16_t ticket_check(std::uint32_t hash) { return static_cast<std::uint16_t>(hash); }

  struct Lookup {
    const FlowKey* key = nullptr;
    FlowEntry* likely = nullptr;  // the first entry with the key's hash
    NetworkId network{};
    std::uint32_t hash = 0;
  };
  using Origin = FlowDetail::Origin;
  // A SYN with a new sequence number inside a live connection. It may be forged, so it is counted
  // only once the packets that follow have shown whose it is.
  struct RivalSyn {
    FlowEntry* flow = nullptr;
    Time first = 0, last = 0;
    Time recorded = 0;           // its own time, if that is not the clock's
    std::uint32_t sequence = 0;  // of the first byte after it
    std::uint32_t packets = 0, bytes = 0;
    std::uint8_t flags = 0;
    bool from_dst = false;
    Tallies::Own counts{};  // what the rules did with it, which the old flow has counted meanwhile
  };
  enum class Belonging { this_flow, rival_syn, confirms_rival, new_flow };
  // The times of the last packets. A file job's sweep goes by the earliest, so that a few wrongly
  // dated ones end no other flow, wherever they lie in their bursts.
  class RecentTimes {
   public:
    static constexpr std::size_t size = 4;

    void add(Time time) { times_[count_++ % times_.size()] = time; }
    [[nodiscard]] Time last() const { return times_[(count_ - 1) % times_.size()]; }
    [[nodiscard]] Time earliest() const { return std::ranges::min(times_); }

   private:
    std::array<Time, size> times_{};
    std::size_t count_ = 0;
  };
  // Ended flows, linked through their details, the oldest first.
  struct WaitingQueue {
    std::uint32_t head = 0, tail = 0;
  };
  struct TimeSpan {
    Time first, last;
  };

  // Not hash_flow, whose collisions anyone can work out.
  [[nodiscard]] std::uint32_t hash_of(const FlowKey& flow, NetworkId network) const {
    const auto of_end = [&](const config::Address& address, Be16 port) {
      return multiply_and_fold(
          load<std::uint64_t>(address.data()) ^ seeds_[0],
          (load<std::uint64_t>(&address[8]) ^ seeds_[1]) + load<std::uint16_t>(&port) * seeds_[2]);
    };
    const std::uint64_t ends = of_end(flow.src, flow.src_port) + of_end(flow.dst, flow.dst_port);
    return (ends + flow.proto + network.number() * seeds_[2]) * (seeds_[3] | 1) >> 32;
  }
  [[nodiscard]] NetworkId network_of(const FlowEntry& flow) const {
    return setting_.separate.any() ? networks_[number_of(flow)] : NetworkId{};
  }
  std::uint32_t number_of(const FlowEntry& flow) const { return &flow - &entries_[0]; }
  FlowDetail& detail_of(const FlowEntry& flow) const { return details_[number_of(flow)]; }
  Origin& origin_of(const FlowEntry& flow) const { return detail_of(flow).origin; }
  // A closed flow stays for its last ACK and for retransmissions.
  [[nodiscard]] Time timeout_of(const FlowEntry& flow) const {
    if (flow.key.proto != ip_protocol::tcp) return setting_.timeouts.other;
    return flow.is_established && !flow.is_closed() ? setting_.timeouts.tcp
                                                    : setting_.timeouts.opening;
  }
  [[nodiscard]] bool has_expired(const FlowEntry& flow) const {
    return now_ > flow.last + timeout_of(flow);
  }
  Arrival examine(Packet* packet, const Headers& headers);
  void track(Packet* packet, const Headers& headers, Lookup& lookup, TrackedPacket& tracked);
  FlowEntry* find(const Lookup& lookup, bool& from_dst);
  FlowEntry& flow_of_plain(const Headers& headers, bool& from_dst);
  FlowEntry* begin_flow(FlowEntry& old, Belonging belonging, Packet* packet, const Headers& headers,
                        const Arrival& arrival, const Lookup& lookup, bool& from_dst);
  void note_recorded_time(const FlowEntry& flow, Time time);
  [[nodiscard]] bool has_recorded_pause(const FlowEntry& flow, const Packet* packet) const;
  void note_client(const FlowEntry& flow, bool is_dst);
  FlowEntry* create(const Packet* packet, const Headers& headers, const Arrival& arrival,
                    const Lookup& lookup, bool from_dst);
  bool end_any_expired();
  bool make_room();
  void follow_state(FlowEntry& flow, const Arrival& arrival, bool from_dst);
  void follow_stream(Packet* packet, const Arrival& arrival, TrackedPacket& tracked);
  void look_for_name(FlowEntry& flow, Packet* packet, const Headers& headers,
                     const Arrival& arrival, bool from_dst);
  void set_name(FlowEntry& flow, std::string_view name);
  std::array<std::uint64_t, 2> ids_of(FlowEntry& flow);
  bool is_among(const std::vector<std::uint64_t>& ids, FlowEntry& flow);

  // flow_reuse.cpp has these, which tell a new connection on a used five-tuple.
  void note_origin(FlowEntry& flow, const Packet* packet, const Arrival& arrival, bool from_dst);
  Belonging classify_segment(FlowEntry& flow, const Arrival& arrival, bool from_dst);
  Belonging classify_initial(FlowEntry& flow, Packet* packet, const Arrival& arrival,
                             bool from_dst);
  [[nodiscard]] bool confirms(const RivalSyn& rival, const Arrival& arrival, bool from_dst) const;
  RivalSyn& rival_of(const FlowEntry& flow) { return rivals_[number_of(flow) % rivals_.size()]; }
  void hold_rival(FlowEntry& flow, const Arrival& arrival, bool from_dst);
  static RivalSyn take_rival(RivalSyn& rival);
  static void count_rival(FlowEntry& flow, const RivalSyn& rival, bool from_dst);
  void dismiss_rival(RivalSyn& rival);
  void begin_with(FlowEntry& flow, const RivalSyn& rival, const Lookup& lookup);
  void note_rival_count(const FlowEntry& flow, Tallies::Tag tag, std::uint64_t amount);
  void inherit_pins(FlowEntry& flow, const FlowEntry& predecessor);

  // flow_receipts.cpp has these, which keep what became of a flow's packets and make its record.
  void count(const TrackedPacket& packet, Tallies::Tag tag, std::uint64_t amount = 1) {
    if (Tallies::Tally* const found = tally(*packet.flow, tag)) *found += amount;
    if (packet.is_rival_syn) [[unlikely]]
      note_rival_count(*packet.flow, tag, amount);
  }
  void count_duplicate(const TrackedPacket& packet);
  void refuse_count(const FlowEntry& flow);
  void take_report(Deliveries::Report report);
  [[nodiscard]] config::PortSet outputs_of(const FlowEntry& flow) const;
  [[nodiscard]] bool has_spare_entries() const {
    return active_ + waiting_ + Burst::capacity < entry_count_;
  }
  bool free_entries();
  void queue_ended();
  void push(WaitingQueue& queue, std::uint32_t number);
  FlowEntry& pop(WaitingQueue& queue);
  [[nodiscard]] Deliveries::Moment waiting_since(std::uint32_t number) const;
  std::size_t write_settled();
  void write_record(FlowEntry& flow, bool is_settled);
  void release(FlowEntry& flow);
  [[nodiscard]] FlowRecord record_of(const FlowEntry& flow, FlowEnd reason) const;

  void end(FlowEntry& flow, FlowEnd otherwise);
  bool feeds_have_room();
  std::size_t sweep();
  std::size_t list();
  bool is_shed_at(FlowEntry& flow, config::PortId port);
  void unpin(FlowEntry& flow, config::PortSet ports, const TagSet* tags = nullptr);
  std::size_t scrub();

  Setting setting_;
  std::array<std::uint64_t, 4> seeds_{};
  std::size_t entry_count_;
  ZeroedArray<FlowEntry> entries_;  // from 1
  ZeroedArray<FlowDetail> details_;
  // These five are touched only in a run that uses them.
  ZeroedArray<std::uint64_t> ids_;  // as in a ShuntSet
  ZeroedArray<NetworkId> networks_;
  ZeroedArray<FlowStream> streams_;
  ZeroedArray<TimeSpan> recorded_times_;
  ZeroedArray<InterfaceNames::Number> interfaces_;
  std::array<RivalSyn, 1024> rivals_{};
  HashIndex index_;
  NumberSet evictable_;
  Tallies tallies_;
  NameStore names_;
  HelloCollector hellos_;
  std::uint32_t used_ = 0, free_ = 0, active_ = 0;
  std::uint32_t last_evicted_ = 0, last_probed_ = 0;
  std::vector<std::uint32_t> ended_;  // in this burst, whose packets have still to meet the rules
  // A live run's flow that has to wait long goes to the second, so that it holds up no other.
  WaitingQueue recent_, late_;
  std::uint32_t waiting_ = 0;  // in those three
  Deliveries::Inbox* inbox_;
  Deliveries::Moment asked_ = 0, newest_waiting_ = 0;
  // For each output, when a loss was last reported there that named no flow, by the table's clock.
  std::array<Time, config::limits::ports> doubted_at_{};
  config::PortSet doubted_ = 0;
  Time now_ = 0;
  RecentTimes recent_times_;
  RuleTraits rules_;
  Time rules_since_ = 0, searched_in_vain_at_ = 0;
  Time sweep_period_, sweep_began_ = 0;
  std::uint32_t next_swept_ = 0;  // 0 between sweeps
  bool is_shutting_down_ = false;
  std::shared_ptr<const ShuntSet> shunts_;
  std::shared_ptr<FlowListing> listing_;
  std::shared_ptr<FlowScrub> scrub_;
  std::array<Counter, config::limits::ports> pinned_;
  Linearizer linearizer_;
  std::array<Lookup, Burst::capacity> lookups_{};
  std::array<FlowKey, Burst::capacity> icmp_keys_{};
  std::span<Packet* const> burst_;
  std::array<TrackedPacket, Burst::capacity> tracked_{};
  Counter created_, refused_flows_, refused_counts_, refused_names_;
  std::array<Counter, flow_end_names.size()> ends_;
};

}  // namespace ringpipe
