// Follows how far the peer of an outgoing TCP stream has read, and whether its host is still there.
// It runs on the control thread, and only asks the kernel.
#pragma once

#include "stages/base/socket.hpp"

namespace ringpipe {

// Asks the kernel about the other end of a connection within this network namespace, as `ss` does.
class SocketDiagnostics {
 public:
  SocketDiagnostics();

  // The bytes that have reached `peer`'s socket and that it has not read. None if that socket is on
  // another host, or the kernel does not say.
  [[nodiscard]] std::optional<std::size_t> unread(const config::Endpoint& local,
                                                  const config::Endpoint& peer) const;

 private:
  Descriptor netlink_;
};

class PeerWatch {
 public:
  static constexpr Time stall_time = 2 * second;

  // Both arguments outlive this.
  PeerWatch(const Socket& socket, const SocketDiagnostics& diagnostics);

  // The bytes that were written and are not known to have been read. The receive buffer of a peer
  // on another host cannot be seen, so what that has acknowledged counts as read.
  [[nodiscard]] std::size_t unread() const;
  // Takes a sample. `written` is the count of all bytes that the kernel has taken. Returns true if
  // the peer has had something to read for `stall_time`, and has read none of it.
  bool check_for_stall(std::uint64_t written, Time now);
  // How many bytes the peer had read at the last sample; on another host, acknowledged.
  [[nodiscard]] std::uint64_t read() const { return most_read_; }
  // Takes the last sample, after the peer has closed its end. One that closes with bytes unread
  // sends a reset, so without that it has read all that it acknowledged. Returns whether it has.
  bool check_orderly_close(std::uint64_t written);
  [[nodiscard]] bool is_on_this_host() const { return is_on_this_host_; }
  // True if the peer's host has left retransmissions or window probes unanswered for 30 seconds.
  [[nodiscard]] bool has_vanished() const;

 private:
  const Socket& socket_;
  const SocketDiagnostics& diagnostics_;
  config::Endpoint local_, peer_;
  bool is_on_this_host_;
  std::int64_t most_read_ = 0;
  std::optional<Time> waiting_since_;
};

}  // namespace ringpipe
