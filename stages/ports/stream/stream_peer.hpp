// One TCP connection of a PCAP-over-IP port. The control thread makes and frees it, and the port's
// lcore moves its bytes. Either may hang up.
#pragma once

#include <memory>

#include <sys/eventfd.h>

#include <lfq/ms_queue.hpp>

#include "config/limits.hpp"
#include "stages/base/socket.hpp"

namespace ringpipe {

class StreamPeer {
 public:
  StreamPeer(Socket its_socket, std::string its_address)
      : socket(std::move(its_socket)), address(std::move(its_address)) {}
  StreamPeer(const StreamPeer&) = delete;
  StreamPeer& operator=(const StreamPeer&) = delete;
  virtual ~StreamPeer() = default;

  // The first reason stands.
  void hang_up(std::string_view reason) {
    if (is_leaving_.exchange(true)) return;
    reason.copy(reason_.data(), reason_.size() - 1);
    is_gone_ = true;
  }
  [[nodiscard]] bool is_gone() const { return is_gone_; }
  [[nodiscard]] std::string_view reason() const { return reason_.data(); }

  const Socket socket;
  const std::string address;

 private:
  std::array<char, 256> reason_{};
  std::atomic<bool> is_leaving_{false}, is_gone_{false};
};

// Tells a port's lcore of peers that have come or gone, and wakes it for them.
class PeerMailbox {
 public:
  PeerMailbox() {
    if (!event_) throw_system_error("cannot create an eventfd");
  }

  void deliver(std::shared_ptr<StreamPeer> peer) {
    queue_.push(std::move(peer));
    ring_bell();
  }
  void ring_bell() {
    eventfd_write(event_.get(), 1);
    has_mail_ = true;
  }

  // For the lcore.
  [[nodiscard]] int descriptor() const { return event_.get(); }
  template <typename Peer>
  void collect(std::vector<std::shared_ptr<Peer>>& peers) {
    if (!has_mail_.load(std::memory_order_relaxed) || !has_mail_.exchange(false)) return;
    eventfd_t count = 0;
    eventfd_read(event_.get(), &count);
    while (std::optional<std::shared_ptr<StreamPeer>> peer = queue_.try_pop())
      peers.push_back(std::static_pointer_cast<Peer>(*peer));
  }

 private:
  lfq::MsQueue<std::shared_ptr<StreamPeer>> queue_;
  Descriptor event_{eventfd(0, EFD_NONBLOCK | EFD_CLOEXEC)};
  std::atomic<bool> has_mail_{false};
};

}  // namespace ringpipe
