// Takes connections from a listening socket. When the process is out of descriptors, the socket
// stays readable, so a loop that went on polling it would spin. This pauses instead.
#pragma once

#include "stages/base/log.hpp"
#include "stages/base/socket.hpp"
#include "stages/base/waker.hpp"

namespace ringpipe {

class Acceptor {
 public:
  // `listener` is non-blocking, and outlives this. `name` is what the log calls it.
  Acceptor(int listener, std::string name) : listener_(listener), name_(std::move(name)) {}

  // Returns a non-blocking connection, or an invalid socket if none can be had now.
  Socket accept(sockaddr_storage& peer) {
    socklen_t size = sizeof peer;
    Socket socket{Descriptor{accept4(listener_, reinterpret_cast<sockaddr*>(&peer), &size,
                                     SOCK_NONBLOCK | SOCK_CLOEXEC)}};
    const int cause = errno;
    is_paused_ = !socket && cause != EAGAIN && cause != EINTR && cause != ECONNABORTED;
    if (is_paused_) log::error("{}: cannot accept: {}", name_, std::strerror(cause));
    return socket;
  }

  void prepare(Wait& wait) const { is_paused_ ? wait.at_most(pause) : wait.for_input(listener_); }

 private:
  static constexpr Time pause = 50 * millisecond;

  int listener_;
  std::string name_;
  bool is_paused_ = false;
};

}  // namespace ringpipe
