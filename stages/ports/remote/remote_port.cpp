// `remote`: VXLAN from ordinary sockets, so the kernel does routing, ARP and fragmentation.
#include <cstring>
#include <ctime>
#include <numeric>

#include <linux/errqueue.h>
#include <netinet/in.h>

#include "config/limits.hpp"
#include "config/socket_reader.hpp"
#include "stages/base/log.hpp"
#include "stages/ports/own_traffic.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {
namespace {

struct Settings {
  config::Endpoint endpoint{};
  std::uint32_t vni = 0;
};

// The far end spreads its load by the outer UDP ports. Without privileges each source port takes a
// socket, and so a system call in each burst that uses it.
constexpr std::size_t source_ports = 16;
using Sockets = std::array<Socket, source_ports>;

std::size_t socket_index(Packet* packet) { return meta(packet).flow_entropy % source_ports; }

class RemoteSink final : public Sink {
 public:
  RemoteSink(const PortContext& context, const Sockets& sockets, Traffic& sent)
      : context_(context), sockets_(sockets), sent_(sent) {
    header_.flags = wire::Vxlan::has_vni;
    header_.vni = std::any_cast<const Settings&>(context.config.settings).vni;
  }

  // Groups the packets by socket with a counting sort, which keeps each flow's in order.
  void arrange(Packets burst) override {
    std::array<std::size_t, source_ports> places{};
    for (Packet* const packet : burst) ++places[socket_index(packet)];
    std::exclusive_scan(places.begin(), places.end(), places.begin(), std::size_t{0});
    std::array<Packet*, burst_size> sorted{};
    for (Packet* const packet : burst) sorted[places[socket_index(packet)]++] = packet;
    std::copy_n(sorted.begin(), burst.size(), burst.begin());
  }

  // Sends the leading packets that share a socket.
  Outcome send(Packets packets, std::uint64_t /*bytes*/) override {
    const std::size_t index = socket_index(packets.front());
    const std::size_t described = describe_messages(packets, index);
    // An ICMP error about an earlier datagram fails one call, and says nothing of this one.
    int count = 0;
    for (int tries = 0; count <= 0 && tries < 3; ++tries) {
      count = sendmmsg(sockets_[index].get(), messages_.data(), described, 0);
      if (count <= 0 && (errno == EAGAIN || errno == ENOBUFS)) break;
    }
    if (count <= 0) return refusal(errno);
    refused_since_ = 0;
    sent_.add(count, total_bytes(packets.first(count)));
    free_packets(packets.first(count));
    return {static_cast<std::size_t>(count)};
  }

 private:
  std::size_t describe_messages(Packets packets, std::size_t index) {
    std::size_t count = 0;
    for (std::size_t used = 0; count < packets.size() && socket_index(packets[count]) == index;
         ++count) {
      const Packet* const packet = packets[count];
      if (used + 1 + packet->nb_segs > parts_.size()) break;
      messages_[count].msg_hdr = {nullptr, 0, &parts_[used], packet->nb_segs + 1U, nullptr, 0, 0};
      parts_[used++] = {&header_, sizeof header_};
      for (const Packet* part = packet; part != nullptr; part = part->next)
        parts_[used++] = {data(part), part->data_len};
    }
    return count;
  }

  Outcome refusal(int error) {
    // A sensor that reads the wire has no socket there, so its kernel refuses what it is sent.
    if (error == EAGAIN || error == EINTR || error == ECONNREFUSED) return {};
    if (error == EDESTADDRREQ) return {};  // the socket is being connected anew
    if (error == EMSGSIZE) return {.refused = DropReason{"too_big"}};
    if (error == ENETUNREACH || error == EHOSTUNREACH || error == ENETDOWN)
      return {.refused = DropReason{"link_down"}};
    if (error == ENOBUFS && context_.when_full != config::WhenFull::drop) {
      if (refused_since_ == 0) refused_since_ = steady_time();
      if (steady_time() - refused_since_ < 100 * millisecond) return {};
    }
    return {.refused = DropReason{"tx_error"}, .cause = std::strerror(error)};
  }

  const PortContext& context_;
  const Sockets& sockets_;
  Traffic& sent_;
  wire::Vxlan header_{};
  Time refused_since_ = 0;
  std::array<mmsghdr, burst_size> messages_{};
  std::array<iovec, 1024> parts_{};
};

class RemotePort final : public Port {
 public:
  explicit RemotePort(const PortContext& context)
      : Port(context),
        address_(std::any_cast<const Settings&>(context.config.settings).endpoint),
        own_traffic_(OwnTraffic::of(context.state)) {
    for (Socket& socket : sockets_) socket = open_socket();
    follow_route();
  }

  std::unique_ptr<Sink> sink(unsigned /*queue*/) override {
    return std::make_unique<RemoteSink>(context_, sockets_, new_sent_counter());
  }

  void follow(const config::Port& /*settings*/) noexcept override {
    for (const Socket& socket : sockets_) own_traffic_->conceal(socket);
  }

  void maintain() override {
    follow_route();
    for (const Socket& socket : sockets_) log_icmp_errors(socket);
  }

  [[nodiscard]] std::size_t kernel_bytes() const override {
    std::size_t bytes = 0;
    for (const Socket& socket : sockets_) bytes += socket.send_queue();
    return bytes;
  }

 private:
  [[nodiscard]] Socket open_socket() const {
    Socket socket{address_.family(), SOCK_DGRAM | SOCK_NONBLOCK};
    if (!socket) throw_system_error("cannot make a socket");
    constexpr int buffer_bytes = 4 << 20;
    if (!socket.try_set(SOL_SOCKET, SO_SNDBUFFORCE, buffer_bytes))
      socket.try_set(SOL_SOCKET, SO_SNDBUF, buffer_bytes);
    socket.try_set(SOL_SOCKET, SO_RCVBUF, 16 << 10);  // which holds only errors
    // Without RECVERR, a datagram that a full queue drops is reported as sent.
    if (address_.family() == AF_INET6) {
      socket.set(IPPROTO_IPV6, IPV6_RECVERR, 1, "ask for errors");
    } else {
      socket.set(IPPROTO_IP, IP_RECVERR, 1, "ask for errors");
      socket.set(IPPROTO_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DONT, "let routers fragment");
    }
    return socket;
  }

  // A connected socket saves a lookup for each datagram, but keeps its source address for good. So
  // another socket asks what that would be now.
  void follow_route() {
    const Socket scratch{address_.family(), SOCK_DGRAM};
    if (!scratch) return;
    own_traffic_->conceal(scratch);  // since the route may depend on the mark
    bool has_route = connect(scratch.get(), address_.get(), address_.size()) == 0;
    // The sockets are connected in order, so if the last has the right address, all do.
    if (has_route && scratch.local_endpoint().host != sockets_.back().local_endpoint().host) {
      has_route = std::ranges::all_of(sockets_, [this](const Socket& socket) {
        const sockaddr nowhere{AF_UNSPEC, {}};
        return connect(socket.get(), &nowhere, sizeof nowhere) == 0 &&
               connect(socket.get(), address_.get(), address_.size()) == 0;
      });
    }
    // EAGAIN means that this host had no free port for the question, which leaves the route
    // unknown.
    if (!has_route && errno == EAGAIN) return;
    set_link(has_route, has_route ? "" : std::strerror(errno));
  }

  void log_icmp_errors(const Socket& socket) {
    for (int read = 0; read < 16; ++read) {
      alignas(cmsghdr) std::array<std::uint8_t, 256> ancillary{};
      msghdr message{nullptr, 0, nullptr, 0, ancillary.data(), ancillary.size(), 0};
      if (recvmsg(socket.get(), &message, MSG_ERRQUEUE) < 0) return;
      const cmsghdr* const note = CMSG_FIRSTHDR(&message);
      if (note == nullptr) continue;
      const auto error = load<sock_extended_err>(CMSG_DATA(note));
      if (error.ee_origin == SO_EE_ORIGIN_LOCAL || error.ee_errno == ECONNREFUSED) continue;
      log::warning("{}: the network reports that datagrams to {} were lost: {}",
                   describe(context_.config), context_.config.target,
                   std::strerror(static_cast<int>(error.ee_errno)));
    }
  }

  SocketAddress address_;
  Sockets sockets_;
  std::shared_ptr<OwnTraffic> own_traffic_;
};

void read_settings(const config::Value& map, config::Port& port) {
  using config::Value;
  Settings settings;
  port.role = config::Port::Role::sink;
  map.fields(
      describe(port),
      {{"remote",
        [&](const Value& value) { settings.endpoint = config::read_remote_endpoint(value); }},
       {"vni", [&](const Value& value) { value.read_into(settings.vni, 0, 0xffffff); }}});
  port.target = to_text(settings.endpoint);
  port.vxlan_target = {settings.endpoint, settings.vni};
  port.transmit_queues = config::limits::lcores;
  port.settings = settings;
}

const PortKind remote_port{{.key = "remote", .read = read_settings}, open_as<RemotePort>};

}  // namespace
}  // namespace ringpipe
