// What a port that reads several interfaces does with each. The control thread builds one for
// every change, and hands it to the lcores.
#pragma once

#include <algorithm>
#include <lfq/ms_queue.hpp>
#include <lfq/spsc_ring.hpp>

#include "config/address.hpp"
#include "stages/base/clock.hpp"
#include "stages/base/counter.hpp"
#include "stages/base/interface_names.hpp"

namespace ringpipe {

struct WatchTable {
  enum class Fate : std::uint8_t { read, hold, refuse };

  // A `line` is a place in the port's list.
  struct Interface {
    int index = 0;
    Fate fate = Fate::hold;
    InterfaceNames::Number name = 0;
    std::size_t line = 0;
    bool is_stacked = false;
  };
  struct Peer {
    config::AddressNumber address;
    std::size_t line;
  };

  // One that is too new to be known has index 0, and is held until it is.
  [[nodiscard]] Interface find(int index) const {
    const auto found = std::ranges::lower_bound(interfaces, index, {}, &Interface::index);
    return found != interfaces.end() && found->index == index ? *found : Interface{};
  }
  [[nodiscard]] bool has_peer_above(const config::Address& address, std::size_t line) const {
    const config::AddressNumber number = config::to_number(address);
    const auto found = std::ranges::lower_bound(*peers, number, {}, &Peer::address);
    return found != peers->end() && found->address == number && found->line < line;
  }

  std::vector<Interface> interfaces;               // by index
  std::shared_ptr<const std::vector<Peer>> peers;  // by address
  Time made_at = wall_time();
};

// What the control thread shares with the lcore of one queue.
struct WatchChannel {
  // An address that a held interface has sent from.
  struct Sender {
    int interface = 0;
    config::Prefix address;
  };

  lfq::MsQueue<std::shared_ptr<const WatchTable>> tables;
  lfq::SpscRing<Sender> senders{1024};
  Counter twins;   // packets that are read on another interface, or by another host
  Counter missed;  // that found no room while they were held
  // When the first of those came that the control thread has not heard of. They count only once
  // their interface is read.
  std::atomic<Time> missed_since{never};
};

}  // namespace ringpipe
