// What a parse stage could and could not see into, so that ringpipe is never silently blind.
#pragma once

#include <atomic>
#include <functional>
#include <string>

#include "config/limits.hpp"
#include "stages/base/counter.hpp"
#include "stages/packet/packet.hpp"

namespace ringpipe {

class Survey {
 public:
  static constexpr std::size_t most_ethertypes = 32;

  // Counts the burst's packets by protocol and wrapper, and samples some.
  void count(const Burst& burst);
  void count_plain_tcp(std::size_t packets) {
    parsed_[static_cast<std::size_t>(Content::tcp)].add(packets);
  }
  // Once the input has ended: judges the ports that had only a few packets.
  void finish();

  // The rest is for any thread.
  [[nodiscard]] std::uint64_t parsed(std::size_t content) const { return parsed_[content].get(); }
  [[nodiscard]] std::uint64_t wrapped(std::size_t wrapper) const { return wrapped_[wrapper].get(); }
  // Calls visit(label, packets): "0x88cc", "llc" for 802.3, or "other" past most_ethertypes.
  void each_opaque(const std::function<void(const std::string&, std::uint64_t)>& visit) const;
  // What was seen on the port and what to try, or nothing.
  [[nodiscard]] std::string advice(config::PortId port) const;

 private:
  // The value that more than half of a sequence has, if any does: Boyer and Moore's vote.
  template <typename Value>
  struct Majority {
    Value candidate{};
    std::uint32_t lead = 0;
    std::uint32_t seen = 0;  // times since it became the candidate

    bool vote(const Value& value) {
      if (lead == 0 && value != candidate) *this = {value};
      const bool agrees = value == candidate;
      lead += agrees ? 1 : -1;
      seen += agrees ? 1 : 0;
      return agrees;
    }
  };
  struct Window {
    std::uint32_t packets = 0, opaque = 0;
    Majority<std::uint16_t> ethertype;
    Majority<FlowKey> flow;      // with no tunnel found in it, in one direction or the other
    Majority<FlowKey> service;   // UDP to one port, from anywhere
    Layer tunnel = Layer::done;  // that the service's packets look like
  };
  struct Port {
    Window window;
    std::uint32_t windows = 0;
    Window finding;
    std::atomic<bool> has_finding{false};
  };

  void sample(Packet* packet, const Headers& headers);
  void count_opaque(std::uint16_t type);
  static void close_window(Port& port);

  std::array<Counter, content_names.size()> parsed_;
  std::array<Counter, wrapper_count> wrapped_;
  std::array<std::uint16_t, most_ethertypes> ethertypes_{};
  Counter ethertype_count_;
  std::array<Counter, most_ethertypes + 1> opaque_;
  std::array<Port, config::limits::ports> ports_;
  unsigned full_bursts_ = 0;
};

}  // namespace ringpipe
