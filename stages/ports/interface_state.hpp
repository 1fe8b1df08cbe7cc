// What the kernel says of its network interfaces. Any socket serves to ask.
#pragma once

#include <atomic>
#include <string>
#include <vector>

#include "stages/base/socket.hpp"

namespace ringpipe {

struct InterfaceState {
  int index = 0;  // 0 if there is no such interface
  bool running = false;
  bool loopback = false;
  bool has_ethernet_header = true;
  std::size_t mtu = 0;
};

// The same, where the control thread and the lcores share it.
struct InterfaceLink {
  std::atomic<int> index{0};
  std::atomic<std::size_t> mtu{0};
  std::atomic<bool> has_ethernet_header{true};
  std::atomic<bool> running{false};
  // These two are set by a sink.
  std::atomic<bool> sends{false};
  std::atomic<bool> carrier_lost{false};
};

InterfaceState query_interface(const Socket& socket, const std::string& name);
// While it is true the kernel runs the interface's transmit queue. It lags the carrier by up to a
// second.
bool is_running(const Socket& socket, const std::string& name);
// Never late, but it waits for whoever is changing interfaces just then.
bool has_carrier(const Socket& socket, const std::string& name);
std::vector<std::string> interface_names();

}  // namespace ringpipe
