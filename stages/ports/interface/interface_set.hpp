// The control thread's side of a port that reads several interfaces. It follows them as they come
// and go, and tells the lcores and the kernel which to read.
#pragma once

#include <deque>
#include <set>

#include "config/interface_list.hpp"
#include "stages/ports/interface/interface_state.hpp"
#include "stages/ports/interface/packet_socket.hpp"
#include "stages/ports/interface/watch_table.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {

class InterfaceSet {
 public:
  // Throws std::runtime_error.
  InterfaceSet(std::size_t queues, bool promiscuous);
  InterfaceSet(const InterfaceSet&) = delete;
  InterfaceSet& operator=(const InterfaceSet&) = delete;
  ~InterfaceSet();

  WatchChannel& channel(std::size_t queue) { return channels_[queue]; }
  // They hold from the next `update`.
  void set_lines(const std::vector<config::InterfaceLine>& lines);
  // Returns the indexes of the interfaces whose frames the kernel is to refuse, in order.
  std::vector<int> update(const Links& links);
  struct Missed {
    std::uint64_t packets;
    Time since;
  };
  // Takes in what the lcores have told. Returns what more they have missed.
  Missed collect();

  [[nodiscard]] std::vector<Port::Interface> list() const;
  // For any thread.
  [[nodiscard]] Port::Watching watching() const;

 private:
  struct Known {
    Link link;
    WatchTable::Interface entry;
    std::vector<config::Prefix> senders;
    bool is_promiscuous = false;
  };

  void decide(Known& known) const;
  void follow_promiscuous_mode(int index, Known& known) const;

  std::deque<WatchChannel> channels_;
  std::optional<PacketSocket> memberships_;  // which keeps interfaces promiscuous while it is open
  std::vector<std::pair<std::size_t, config::InterfaceLine>> patterns_;  // each with its line
  std::shared_ptr<const std::vector<WatchTable::Peer>> peers_;
  std::map<int, Known> known_;
  std::vector<std::shared_ptr<const WatchTable>> tables_;  // kept, so that no lcore frees one
  std::uint64_t missed_ = 0;
  Counter read_, held_;
};

}  // namespace ringpipe
