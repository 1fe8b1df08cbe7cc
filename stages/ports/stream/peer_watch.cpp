#include "stages/ports/stream/peer_watch.hpp"

#include <linux/inet_diag.h>
#include <linux/netlink.h>
#include <linux/sock_diag.h>
#include <netinet/in.h>
#include <netinet/tcp.h>

namespace ringpipe {
namespace {

template <typename Body>
struct NetlinkMessage {
  nlmsghdr header;
  Body body;
};

config::Endpoint peer_of(const Socket& socket) {
  sockaddr_storage address{};
  socklen_t size = sizeof address;
  getpeername(socket.get(), reinterpret_cast<sockaddr*>(&address), &size);
  return SocketAddress::to_endpoint(address);
}

}  // namespace

SocketDiagnostics::SocketDiagnostics()
    : netlink_(socket(AF_NETLINK, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, NETLINK_SOCK_DIAG)) {}

std::optional<std::size_t> SocketDiagnostics::unread(const config::Endpoint& local,
                                                     const config::Endpoint& peer) const {
  NetlinkMessage<inet_diag_req_v2> request{
      {sizeof request, SOCK_DIAG_BY_FAMILY, NLM_F_REQUEST, 0, 0}, {}};
  request.body.sdiag_family = peer.host.family == config::Family::ipv6 ? AF_INET6 : AF_INET;
  request.body.sdiag_protocol = IPPROTO_TCP;
  inet_diag_sockid& id = request.body.id;
  id = {htons(peer.port), htons(local.port), {}, {}, 0, {INET_DIAG_NOCOOKIE, INET_DIAG_NOCOOKIE}};
  std::memcpy(&id.idiag_src, peer.host.address.data(), sizeof id.idiag_src);
  std::memcpy(&id.idiag_dst, local.host.address.data(), sizeof id.idiag_dst);
  // The kernel has answered by the time that `send` returns. Without such a connection it gives an
  // error, or a socket that listens on the peer's port.
  NetlinkMessage<inet_diag_msg> reply{};
  if (send(netlink_.get(), &request, sizeof request, 0) < 0 ||
      recv(netlink_.get(), &reply, sizeof reply, 0) != sizeof reply ||
      reply.header.nlmsg_type != SOCK_DIAG_BY_FAMILY || reply.body.idiag_state == TCP_LISTEN)
    return std::nullopt;
  return reply.body.idiag_rqueue;
}

PeerWatch::PeerWatch(const Socket& socket, const SocketDiagnostics& diagnostics)
    : socket_(socket),
      diagnostics_(diagnostics),
      local_(socket.local_endpoint()),
      peer_(peer_of(socket)),
      is_on_this_host_(diagnostics.unread(local_, peer_).has_value()) {}

// The send queue is read first, so that bytes on their way are counted twice rather than missed.
std::size_t PeerWatch::unread() const {
  const std::size_t unacknowledged = socket_.send_queue();
  return unacknowledged + (is_on_this_host_ ? diagnostics_.unread(local_, peer_).value_or(0) : 0);
}

bool PeerWatch::check_for_stall(std::uint64_t written, Time now) {
  const std::size_t unacknowledged = socket_.send_queue();
  const std::optional<std::size_t> received =
      is_on_this_host_ ? diagnostics_.unread(local_, peer_) : 0;
  if (!received) return false;  // its socket has gone, with whatever was in it
  const std::size_t waiting = unacknowledged + *received;
  // This is a lower bound, which dips while an ACK is delayed, so only a new high is progress.
  const auto read = static_cast<std::int64_t>(written - waiting);
  if (waiting == 0 || read > most_read_) {
    most_read_ = std::max(most_read_, read);
    waiting_since_.reset();
    return false;
  }
  if (!waiting_since_) waiting_since_ = now;
  return now - *waiting_since_ >= stall_time;
}

bool PeerWatch::check_orderly_close(std::uint64_t written) {
  const auto acknowledged = static_cast<std::int64_t>(written - socket_.send_queue());
  if (socket_.option<tcp_info>(IPPROTO_TCP, TCP_INFO).tcpi_state != TCP_CLOSE_WAIT) return false;
  most_read_ = std::max(most_read_, acknowledged);
  return true;
}

// TCP_USER_TIMEOUT would also end the connection of a live peer whose window stays closed. Such a
// peer is asked only every two minutes, so its silence alone says nothing.
bool PeerWatch::has_vanished() const {
  constexpr std::uint32_t patience_ms = 30'000, longest_round_trip_ms = 1000;
  const auto info = socket_.option<tcp_info>(IPPROTO_TCP, TCP_INFO);
  const bool ignores_data =
      info.tcpi_retransmits >= 2 && info.tcpi_last_data_sent >= longest_round_trip_ms &&
      info.tcpi_last_data_sent + longest_round_trip_ms < info.tcpi_last_ack_recv;
  return info.tcpi_last_ack_recv >= patience_ms && (ignores_data || info.tcpi_probes >= 2);
}

}  // namespace ringpipe
