// `udp`: a tunnel's datagrams from an ordinary socket. Each gets back the Ethernet, IP and UDP
// headers that the kernel took off, so that rules and `decap` see what they would on the wire.
#include <linux/filter.h>
#include <linux/sock_diag.h>
#include <netinet/in.h>

#include "config/socket_reader.hpp"
#include "stages/base/huge_memory.hpp"
#include "stages/base/log.hpp"
#include "stages/base/socket.hpp"
#include "stages/pcap/link_types.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {
namespace {

struct Settings {
  config::Endpoint endpoint{};
  std::size_t buffer = std::size_t{32} << 20;
};

constexpr std::size_t longest_headers =
    ethernet_header_size + sizeof(wire::Ipv6) + sizeof(wire::Udp);
// Room for those and any datagram, and not a power of two, or all would share a few cache sets.
constexpr std::size_t slot_size = 0x10000 + 3 * 64;

// Writes the headers in front of `payload`, and returns the whole frame.
MutableBytes frame_datagram(MutableBytes payload, const config::Endpoint& from,
                            const config::Endpoint& to) {
  constexpr std::uint8_t ttl = 64;
  const bool ipv6 = from.host.family == Family::ipv6;
  const std::size_t ip_size = ipv6 ? sizeof(wire::Ipv6) : sizeof(wire::Ipv4);
  const std::size_t udp_size = sizeof(wire::Udp) + payload.size();
  const std::size_t size = ethernet_header_size + ip_size + udp_size;
  const MutableBytes frame{payload.data() + payload.size() - size, size};
  store(frame.data(), pcap::made_up_header(ipv6 ? ethertype::ipv6 : ethertype::ipv4));
  wire::put_ip_header(frame, ethernet_header_size, ipv6, from.host.address, to.host.address,
                      ip_protocol::udp, ttl);
  wire::set_ip_length(frame, ethernet_header_size, ip_size + udp_size);
  auto& udp = wire::at<wire::Udp>(frame, ethernet_header_size + ip_size) = {};
  udp.ports.src = from.port;
  udp.ports.dst = to.port;
  udp.length = udp_size;
  if (ipv6) {
    Checksum{}
        .add(frame.last(udp_size))
        .add_pseudo_header(wire::addresses(frame, ethernet_header_size), ip_protocol::udp, udp_size)
        .store_nonzero_at(&udp.checksum);
  }
  return frame;
}

class UdpSource final : public Source {
 public:
  UdpSource(const PortContext& context, const Socket& socket, Traffic& received)
      : context_(context), socket_(socket), local_(socket.local_endpoint()), received_(received) {
    slots_.touch_all();
    for (std::size_t i = 0; i < burst_size; ++i) {
      parts_[i] = {&slots_[i * slot_size + longest_headers], slot_size - longest_headers};
      expect(i);
    }
  }

  std::size_t receive(Packets room, Ledger& ledger) override {
    // After long datagrams it asks for fewer, to stay near the segments that a burst may have.
    const auto wanted = std::min(room.size(), segments_per_burst / (1 + longest_ / segment_size));
    const int arrived = recvmmsg(socket_.get(), messages_.data(), wanted, 0, nullptr);
    ended_ = draining_ && arrived <= 0;
    if (arrived <= 0) return 0;
    const Time now = wall_time();
    std::size_t count = 0;
    std::uint64_t bytes = 0;
    longest_ = 0;
    for (std::size_t i = 0; i < static_cast<std::size_t>(arrived); ++i) {
      const Bytes frame =
          frame_datagram({static_cast<std::uint8_t*>(parts_[i].iov_base), messages_[i].msg_len},
                         SocketAddress::to_endpoint(senders_[i]), destination(i));
      bytes += frame.size();
      longest_ = std::max(longest_, frame.size());
      room[count] = make_packet(context_.pool, {}, frame);
      if (room[count] != nullptr) stamp(room[count++], context_.id, now);
      expect(i);
    }
    received_.add(arrived, bytes);
    ledger.count_lost(arrived - count, DropReason{"no_buffer"});
    may_have_chained_ = longest_ > segment_size;
    return count;
  }

  void prepare(Wait& wait) override { draining_ ? wait.at_most(0) : wait.for_input(socket_.get()); }

  // What the socket holds is still read.
  void drain() override {
    sock_filter refuse = BPF_STMT(BPF_RET | BPF_K, 0);
    draining_ = true;
    ended_ = !socket_.try_set(SOL_SOCKET, SO_ATTACH_FILTER, sock_fprog{1, &refuse});
  }

 private:
  struct alignas(cmsghdr) Ancillary {
    std::array<std::uint8_t, CMSG_SPACE(sizeof(in6_pktinfo))> bytes;
  };

  void expect(std::size_t i) {
    messages_[i].msg_hdr = {&senders_[i],   sizeof senders_[i],   &parts_[i], 1,
                            &ancillary_[i], sizeof ancillary_[i], 0};
  }

  [[nodiscard]] config::Endpoint destination(std::size_t i) const {
    const cmsghdr* const note = CMSG_FIRSTHDR(&messages_[i].msg_hdr);
    if (note == nullptr) return local_;
    config::Endpoint endpoint{{}, local_.port};
    if (note->cmsg_level == IPPROTO_IP) {
      store(endpoint.host.address.data(), load<in_pktinfo>(CMSG_DATA(note)).ipi_addr);
    } else if (const in6_addr address = load<in6_pktinfo>(CMSG_DATA(note)).ipi6_addr;
               IN6_IS_ADDR_V4MAPPED(&address)) {
      store(endpoint.host.address.data(), address.s6_addr32[3]);
    } else {
      store(endpoint.host.address.data(), address);
    }
    return endpoint;
  }

  const PortContext& context_;
  const Socket& socket_;
  config::Endpoint local_;
  Traffic& received_;
  bool draining_ = false;
  std::size_t longest_ = 0;  // of the last burst
  ZeroedArray<std::uint8_t> slots_{burst_size * slot_size};
  std::array<mmsghdr, burst_size> messages_{};
  std::array<iovec, burst_size> parts_{};
  std::array<sockaddr_storage, burst_size> senders_{};
  std::array<Ancillary, burst_size> ancillary_{};
};

class UdpPort final : public Port {
 public:
  explicit UdpPort(const PortContext& context)
      : Port(context),
        settings_(std::any_cast<const Settings&>(context.config.settings)),
        listener_(
            context.state.get<Listener>("datagrams " + context.config.target, settings_.endpoint)) {
    if (settings_.endpoint.host.address != config::Address{}) return;
    const bool ipv6 = socket_.option<int>(SOL_SOCKET, SO_DOMAIN) == AF_INET6;
    socket_.set(ipv6 ? IPPROTO_IPV6 : IPPROTO_IP, ipv6 ? IPV6_RECVPKTINFO : IP_PKTINFO, 1,
                "learn the datagrams' addresses");
  }

  std::unique_ptr<Source> source(unsigned /*queue*/) override {
    return std::make_unique<UdpSource>(context_, socket_, new_received_counter());
  }

  void start() noexcept override {
    const auto asked = static_cast<int>(settings_.buffer / 2);  // which the kernel doubles
    if (!socket_.try_set(SOL_SOCKET, SO_RCVBUFFORCE, asked))
      socket_.try_set(SOL_SOCKET, SO_RCVBUF, asked);
  }

  void maintain() override {
    using Memory = std::array<std::uint32_t, SK_MEMINFO_VARS>;
    const auto memory = socket_.option<Memory>(SOL_SOCKET, SO_MEMINFO);
    const std::uint32_t drops = memory[SK_MEMINFO_DROPS] - listener_->drops;
    if (drops == 0) return;
    listener_->drops += drops;
    missed_.add(drops);
    const bool is_capped = memory[SK_MEMINFO_RCVBUF] < settings_.buffer / 2 * 2;
    log::warning(
        "{}: missed datagrams, because the socket's buffer of {} KiB was full or their checksums "
        "were wrong; raise {}",
        describe(context_.config), memory[SK_MEMINFO_RCVBUF] >> 10,
        is_capped ? "the host's net.core.rmem_max" : "\"buffer\"");
  }

  void stop() override {
    maintain();
    if (listener_.use_count() != 1) return;
    const Time deadline = steady_time() + second;
    while (recv(socket_.get(), nullptr, 0, 0) >= 0 && steady_time() < deadline) missed_.add(1);
  }

 private:
  // Shared, so that a reload can change the port while its address stays bound.
  struct Listener {
    explicit Listener(const config::Endpoint& endpoint)
        : socket(Socket::listen_on(endpoint, SOCK_DGRAM)) {}
    Socket socket;
    std::uint32_t drops = 0;  // that some port has counted
  };

  const Settings& settings_;
  std::shared_ptr<Listener> listener_;
  const Socket& socket_ = listener_->socket;
};

void read_settings(const config::Value& map, config::Port& port) {
  using config::Value;
  Settings settings;
  const auto read_buffer = [&](const Value& size) {
    settings.buffer = size.byte_count();
    if (settings.buffer < 64 << 10 || settings.buffer > 1 << 30)
      size.expected("a size from 64KiB to 1GiB");
  };
  port.role = config::Port::Role::source;
  map.fields(
      describe(port),
      {{"udp", [&](const Value& value) { settings.endpoint = config::read_local_endpoint(value); }},
       {"buffer", read_buffer}});
  port.target = to_setting(settings.endpoint);
  port.tunnel_port = settings.endpoint.port;
  port.buffers = burst_size * (slot_size / segment_size);
  port.memory_as_input = settings.buffer + burst_size * slot_size + HugeMemory::page_size;
  port.settings = settings;
}

const PortKind udp_port{{.key = "udp", .read = read_settings}, open_as<UdpPort>};

}  // namespace
}  // namespace ringpipe
