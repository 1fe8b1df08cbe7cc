// Sorts a capture's packets into flows, with the daemon's own parser, fragment table and flow
// table. It remembers fragments and names from one slice to the next.
#pragma once

#include <map>

#include "stages/flows/flow_table.hpp"
#include "stages/packet/borrowed_packet.hpp"
#include "stages/packet/fragment_table.hpp"
#include "stages/pcap/reader.hpp"
#include "stages/recording/index.hpp"

namespace ringpipe::recording {

// Its caller shares `tunnel_ports_mutex`.
class Indexer {
 public:
  static constexpr std::size_t most_flows = 1 << 16, most_packets = 1 << 20;
  static constexpr std::size_t most_bytes = std::size_t{160} << 20;
  // What it takes at most, with a slice that is being encoded.
  static std::size_t memory_for(std::size_t flows);

  explicit Indexer(std::size_t flows = most_flows);

  // Forgets the flows of a slice that was not taken.
  void begin(std::uint64_t offset);
  // With `lasts`, the record's bytes stay as they are until the next `flush`.
  void add(const pcap::Record& record, std::uint64_t offset, bool lasts);
  void add(const Note& note);
  void flush();
  IndexContents take(std::uint64_t end);

  [[nodiscard]] bool is_full(std::uint64_t offset) const;
  [[nodiscard]] const Slice& slice() const { return contents_.slice; }
  // The flows of the packets that have been flushed.
  [[nodiscard]] std::span<const IndexedFlow> flows() const { return contents_.flows; }
  // By the notes that it has been given. Empty if the address had no label then.
  [[nodiscard]] std::string_view label_at(const config::Address& address, Family family,
                                          Time time) const;
  // No less than the size of its index so far.
  [[nodiscard]] std::size_t index_size() const;

 private:
  struct Slot {
    BorrowedPacket packet;  // first, so that a Packet leads to its slot
    std::vector<std::uint8_t> copy;
    Time time = 0;
    std::uint32_t offset = 0, size = 0;
  };
  // What is known of an entry of the flow table.
  struct Known {
    Time first = 0;
    std::uint32_t slice = 0, flow = 0;
    std::uint16_t check = 0;
  };

  void file_burst();
  std::uint32_t flow_of(const TrackedPacket& tracked, Ticket ticket, Time time);
  std::uint32_t flow_by_key(const FlowKey& key, Time time, bool is_alias);
  void post(std::uint32_t flow, const Slot& slot);
  void cover(Time time);

  std::size_t flow_limit_;
  FragmentTable fragments_{{}};
  FlowTable table_;
  std::vector<Known> known_;
  std::vector<Slot> slots_{Burst::capacity + 1};
  std::vector<Slot*> free_;
  std::unique_ptr<Burst> burst_ = std::make_unique<Burst>();
  bool has_fragments_ = false;
  IndexContents contents_;
  std::uint32_t slice_number_ = 0;
  std::uint64_t next_stretch_ = 0;
  std::size_t name_bytes_ = 0;
  std::map<std::tuple<Family, config::AddressNumber, Time>, std::string> labels_;
  std::size_t longest_label_ = 0;
  std::map<std::pair<bool, Conversation>, std::uint32_t> by_key_;  // those that the table lacks
};

}  // namespace ringpipe::recording
