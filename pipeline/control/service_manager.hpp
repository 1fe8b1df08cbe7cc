// systemd's notification protocol: one datagram a message. Without systemd it does nothing.
#pragma once

#include <cstdlib>
#include <string>

#include <sys/socket.h>
#include <sys/un.h>

#include "config/text.hpp"
#include "stages/base/clock.hpp"
#include "stages/base/descriptor.hpp"

namespace ringpipe {

class ServiceManager {
 public:
  void notify(const std::string& state) const {
    sockaddr_un address{AF_UNIX, {}};
    if (path_.empty() || path_.size() >= sizeof address.sun_path) return;
    path_.copy(address.sun_path, path_.size());
    if (path_.starts_with('@')) address.sun_path[0] = '\0';
    const Descriptor sender{socket(AF_UNIX, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0)};
    sendto(sender.get(), state.data(), state.size(), MSG_NOSIGNAL,
           reinterpret_cast<const sockaddr*>(&address),
           offsetof(sockaddr_un, sun_path) + path_.size());
  }

  // Call often, and only while every lcore polls.
  void keep_alive(Time now) {
    if (watchdog_ == 0 || now - last_ping_ < watchdog_ / 4) return;
    last_ping_ = now;
    notify("WATCHDOG=1");
  }

 private:
  static std::string variable(const char* name) {
    const char* const value = std::getenv(name);
    return value == nullptr ? "" : value;
  }

  std::string path_ = variable("NOTIFY_SOCKET");
  Time watchdog_ = config::parse_integer(variable("WATCHDOG_USEC")).value_or(0) * microsecond;
  Time last_ping_ = 0;
};

}  // namespace ringpipe
