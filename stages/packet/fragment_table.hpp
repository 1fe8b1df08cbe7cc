// Gives each later fragment the ports and inner headers of its datagram's first, so that rules and
// balancing treat them alike. Nothing is reassembled, and no packet is changed or dropped.
#pragma once

#include <memory>
#include <vector>

#include "stages/base/huge_memory.hpp"
#include "stages/packet/network_id.hpp"
#include "stages/packet/packet.hpp"

namespace ringpipe {

class FragmentTable {
 public:
  static constexpr std::size_t most_waiting = Burst::capacity - burst_size;
  static constexpr std::size_t most_waiting_segments = 2 * most_waiting;
  static constexpr Time longest_wait = 100 * millisecond;

  // The first fragments that have been seen. A NIC may put a datagram's pieces in different queues,
  // so the tables of RX stages share theirs.
  struct Firsts;
  static std::shared_ptr<Firsts> make_firsts();

  explicit FragmentTable(config::Separation separate, std::shared_ptr<Firsts> shared = nullptr);

  // Completes the burst's fragments. If `may_wait`, one that has overtaken its first fragment
  // leaves the burst, and rejoins the one in which that arrives or its time runs out.
  void complete(Burst& burst, bool may_wait);
  // Adds to the burst those that arrived before `cutoff`, as they are.
  void release(Burst& burst, Time cutoff);

  // Adds to the burst those whose first fragment another table has seen.
  void release_completed(Burst& burst);

  [[nodiscard]] std::size_t waiting() const { return queue_.size(); }
  [[nodiscard]] bool holds_chains() const { return waiting_segments_ != waiting(); }

 private:
  // Where the innermost TCP or UDP payload lies among a datagram's bytes.
  struct Payload {
    std::uint32_t begin = 0, end = 0;
    std::uint32_t position = 0;  // of its first byte, as in a Continuation
  };
  struct Datagram {
    Fragment first{};
    NetworkId network{};
    Payload payload{};
    Headers headers{};
    Time seen = 0;
    std::uint32_t bytes = 0;
    std::uint32_t length = 0;  // known once the last fragment has come
  };
  struct Waiting {
    Packet* packet = nullptr;
    Headers headers{};
  };
  // What is searched and shifted is small, and the bulky part stays where it is.
  struct Ticket {
    std::uint32_t id;
    std::uint32_t slot;
  };
  class Rewriter;

  static constexpr std::size_t ways = 4;
  static constexpr std::size_t sets = 2048;

  static Payload find_payload(const Packet* packet, const Headers& headers, const Fragment& first);
  std::span<Datagram> set_of(const Fragment& fragment, NetworkId network);
  bool inherit_first(Headers& headers, Time now);
  void complete(Rewriter& burst, bool may_wait);
  void remember(const Packet* packet, const Headers& headers);
  void admit(Packet* packet, const Headers& headers, Rewriter& burst);
  void release_for_news(Rewriter& burst);
  void hold(Packet* packet, const Headers& headers);
  void let_go(Ticket ticket, Rewriter& burst);
  void release_oldest(Rewriter& burst);
  [[nodiscard]] Time oldest_time() const { return time_of(slots_[queue_.front().slot].packet); }

  config::Separation separate_;
  std::shared_ptr<Firsts> firsts_;
  std::uint64_t firsts_heard_of_ = 0;
  std::vector<Waiting> slots_;
  std::vector<std::uint32_t> free_slots_;
  std::vector<Ticket> queue_;              // the oldest first
  std::vector<std::uint32_t> news_, ids_;  // of first fragments that may free some that wait
  std::size_t waiting_segments_ = 0;
};

}  // namespace ringpipe
