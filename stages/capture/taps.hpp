// Copies packets out of an lcore for `ringpipe capture`. With no capture it costs a test a burst.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include <lfq/spsc_ring.hpp>

#include "stages/counter.hpp"
#include "stages/drop_reason.hpp"
#include "stages/packet/packet.hpp"
#include "stages/rules/filter.hpp"

namespace ringpipe {

enum class TapPoint { rx, tx, drop };

struct TapRequest {
  TapPoint point = TapPoint::rx;
  config::PortSet ports = 0;
  std::shared_ptr<const Filter> filter{};
  std::vector<std::string> port_names{};
};

// From one lcore to one client. It holds copies, as whole pcapng blocks, so a slow client keeps no
// packet buffer from the pool: it only misses packets.
struct TapFeed {
  static constexpr std::size_t capacity = std::size_t{4} << 20;

  explicit TapFeed(TapRequest wanted) : request(std::move(wanted)) {}

  TapRequest request;
  Counter missed;
  lfq::SpscRing<std::uint8_t> blocks{capacity};
};

class Taps {
 public:
  using Feeds = std::vector<std::shared_ptr<TapFeed>>;

  // Returns those that it replaces.
  Feeds swap_feeds(Feeds feeds) { return std::exchange(feeds_, std::move(feeds)); }

  void received(Packets packets) {
    if (!feeds_.empty()) offer(TapPoint::rx, packets, {}, {});
  }
  void sent(Packets packets, std::size_t port) {
    if (!feeds_.empty()) offer(TapPoint::tx, packets, {}, {.output = port});
  }
  void dropped(Packets packets, DropReason reason, const Blame& blame) {
    if (!feeds_.empty()) offer(TapPoint::drop, packets, name_of(reason), blame);
  }

 private:
  void offer(TapPoint point, Packets packets, std::string_view reason, const Blame& blame);
  std::string_view comment(const TapRequest& request, std::string_view reason, const Blame& blame);

  Feeds feeds_;
  Flattener flattener_;
  std::array<char, 512> comment_{};
  std::vector<std::uint8_t> block_ = std::vector<std::uint8_t>(max_frame_size + 1024);
};

}  // namespace ringpipe
