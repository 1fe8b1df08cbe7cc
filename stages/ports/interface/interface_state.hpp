// What the kernel says of its network interfaces, by netlink.
#pragma once

#include <atomic>
#include <map>
#include <memory>
#include <mutex>
#include <string>
#include <vector>

#include "stages/base/interface_names.hpp"
#include "stages/base/socket.hpp"
#include "stages/base/waker.hpp"

struct mnl_socket;
struct nlmsghdr;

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
  std::atomic<InterfaceNames::Number> name{0};
  std::atomic<std::size_t> mtu{0};
  std::atomic<bool> has_ethernet_header{true};
  std::atomic<bool> running{false};
  std::atomic<bool> bypasses_taps{false};  // no packet socket sees what is sent, nor does the qdisc
  std::atomic<bool> sends{false};          // set by a sink
  // A sink whose frame was refused asks whether the carrier is lost, and this is when it was told.
  std::atomic<bool> is_carrier_in_doubt{false};
  std::atomic<Time> carrier_checked{0};
};

// One of all the interfaces that there are, or that there were a short while ago.
struct Link {
  std::string name;
  bool is_up = false;
  bool is_veth = false;  // whose other end is in another namespace
  Time appeared_at = 0;  // 0 if it was there from the start
  Time gone_at = 0;
  bool is_stacked = false;  // as a bridge is, whose packets also pass an interface below it
};
using Links = std::map<int, Link>;  // by index

// One for the run, which all its interface ports share. Its calls throw std::runtime_error.
class LinkMonitor {
 public:
  LinkMonitor();

  // For any thread but an lcore, since it waits for whoever is changing interfaces just then.
  InterfaceState query(const std::string& name);

  // For the control thread: a number that rises whenever some interface may have changed.
  std::uint64_t changes();
  // For the control thread: as of the last call of `changes`.
  const Links& links();
  void prepare(Wait& wait) const;
  // For an lcore: makes that number rise, and wakes the control thread.
  void ring_bell() const { eventfd_write(bell_.get(), 1); }

 private:
  using Netlink = std::unique_ptr<mnl_socket, int (*)(mnl_socket*)>;

  static Netlink open(unsigned groups, int flags);

  void list_links();
  static int note_link(const nlmsghdr* message, void* links);

  Netlink events_, queries_;
  Links links_;
  bool follows_links_ = false, has_lost_events_ = false;
  Descriptor bell_{eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)};
  std::mutex query_mutex_;
  std::uint32_t sequence_ = 0;
  std::uint64_t changes_ = 0;
};

// While it is true the kernel runs the interface's transmit queue. This takes no lock in the
// kernel. A sink asks before each burst, because the link's event comes milliseconds after the
// kernel has begun to discard frames and report them as sent.
bool is_running(const Socket& socket, const std::string& name);
std::vector<std::string> present_interfaces();

}  // namespace ringpipe
