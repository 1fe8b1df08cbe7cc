// `pcap_server` and `pcap_client`: PCAP-over-IP, in or out. This is the control thread's side,
// which makes and ends the connections.
#include <cstring>
#include <map>

#include <netinet/in.h>
#include <netinet/tcp.h>

#include "config/socket_reader.hpp"
#include "stages/base/acceptor.hpp"
#include "stages/base/log.hpp"
#include "stages/ports/own_endpoints.hpp"
#include "stages/ports/own_traffic.hpp"
#include "stages/ports/stream/stream_sink.hpp"
#include "stages/ports/stream/stream_source.hpp"

namespace ringpipe {
namespace {

struct Settings {
  config::Endpoint endpoint{};
  std::vector<config::Prefix> allowed{};  // empty: anybody, which is only for loopback
};

class StreamPort : public Port {
 public:
  explicit StreamPort(const PortContext& context)
      : Port(context),
        settings_(std::any_cast<const Settings&>(context.config.settings)),
        own_traffic_(OwnTraffic::of(context.state)),
        own_endpoints_(OwnEndpoints::of(context.state, settings_.endpoint)),
        books_{new_sent_counter(), copied_, lost_, backlog_, context.run.deliveries, context.id} {}

  std::unique_ptr<Source> source(unsigned /*queue*/) final {
    return std::make_unique<StreamSource>(context_, mailbox_, new_received_counter());
  }
  std::unique_ptr<Sink> sink(unsigned /*queue*/) final {
    return std::make_unique<StreamSink>(mailbox_, books_,
                                        context_.when_full == config::WhenFull::wait);
  }
  [[nodiscard]] double backlog() const final { return backlog_.load(std::memory_order_relaxed); }

  void follow(const config::Port& settings) noexcept final {
    allowed_ = std::any_cast<Settings>(&settings.settings)->allowed;
    for (const auto& peer : connected_) {
      own_traffic_->conceal(peer->socket);
      if (!is_allowed(peer->socket.remote_endpoint().host))
        peer->hang_up("it is no longer in \"allow\"");
    }
  }

  void maintain() final {
    const Time now = steady_time();
    for (std::size_t i = 0; !is_read() && i < connected_.size(); ++i) {
      Subscriber& peer = subscriber(connected_[i]);
      peer.check_progress(now);
      if (peer.has_overflowed_again()) last_overflows_[peer.address] = now;
    }
    constexpr Time memory = 4 * second;  // a little longer than a loss counts as current
    std::erase_if(last_overflows_, [&](const auto& it) { return now - it.second > memory; });
  }

  [[nodiscard]] std::string slow_peers() const final {
    std::string addresses;
    for (const auto& [address, time] : last_overflows_)
      addresses += (addresses.empty() ? "" : ", ") + address;
    return addresses;
  }

  [[nodiscard]] bool is_stalled() const final {
    return !is_read() && !connected_.empty() &&
           std::ranges::all_of(connected_, &Subscriber::is_stalled, subscriber);
  }

  [[nodiscard]] std::size_t kernel_bytes() const final {
    std::size_t bytes = 0;
    for (std::size_t i = 0; !is_read() && i < connected_.size(); ++i)
      bytes += subscriber(connected_[i]).kernel_bytes();
    return bytes;
  }

  void prepare(Wait& wait) override {
    for (std::size_t i = 0; !is_read() && i < connected_.size(); ++i)
      wait.for_input(connected_[i]->socket.get());
  }

  void stop() final {
    for (const auto* const peers : {&connected_, &parted_}) {
      for (std::size_t i = 0; !is_read() && i < peers->size(); ++i) {
        Subscriber& peer = subscriber((*peers)[i]);
        peer.abandon(books_, connected_.size() > (peers == &connected_ ? 1 : 0));
        shutdown(peer.socket.get(), SHUT_WR);
      }
    }
  }

 protected:
  // A host that vanishes says nothing. On an idle connection, keep-alives find that out within half
  // a minute; on a busy one, PeerWatch does.
  void welcome(Socket socket, const std::string& address) {
    socket.try_set(SOL_SOCKET, SO_KEEPALIVE, 1);
    socket.try_set(IPPROTO_TCP, TCP_KEEPIDLE, 5);
    socket.try_set(IPPROTO_TCP, TCP_KEEPINTVL, 5);
    socket.try_set(IPPROTO_TCP, TCP_KEEPCNT, 5);
    own_traffic_->conceal(socket);
    if (settings_.endpoint.host.address == config::Address{})
      own_endpoints_->add(socket.local_endpoint());
    try {
      connected_.push_back(is_read()
                               ? make_peer<Publisher>(std::move(socket), address)
                               : make_peer<Subscriber>(std::move(socket), address, diagnostics_));
    } catch (const std::runtime_error& error) {
      return log::error("{}: {}", describe(context_.config), error.what());
    }
    mailbox_.deliver(connected_.back());
    peers_.set(connected_.size());
    set_link(true);
    log::info("{}: connected with {}", describe(context_.config), address);
  }

  // Returns why the last of them left, if any did.
  std::optional<std::string> see_off_peers() {
    std::optional<std::string> reason;
    // Freeing a buffer takes a while, so it happens here, once the lcore has let go.
    std::erase_if(parted_, [](const auto& peer) { return peer.use_count() == 1; });
    std::erase_if(connected_, [&](const std::shared_ptr<StreamPeer>& peer) {
      if (!is_read()) listen_to(subscriber(peer));
      if (!peer->is_gone()) return false;
      reason = peer->reason();
      log::info("{}: disconnected from {}: {}", describe(context_.config), peer->address, *reason);
      shutdown(peer->socket.get(), SHUT_RDWR);
      parted_.push_back(peer);
      mailbox_.ring_bell();
      return true;
    });
    peers_.set(connected_.size());
    return reason;
  }

  [[nodiscard]] bool is_full() const {
    return connected_.size() >= config::limits::stream_peers ||
           parted_.size() >= 4 * config::limits::stream_peers;
  }

  [[nodiscard]] bool is_allowed(const config::Prefix& host) const {
    return allowed_.empty() || std::ranges::any_of(allowed_, [&](const config::Prefix& prefix) {
             return contains(prefix, host);
           });
  }

  const Settings& settings_;

 private:
  template <typename Peer, typename... Arguments>
  static std::shared_ptr<StreamPeer> make_peer(Arguments&&... arguments) {
    return std::make_shared<Peer>(std::forward<Arguments>(arguments)...);
  }

  // Every peer of an output is one.
  static Subscriber& subscriber(const std::shared_ptr<StreamPeer>& peer) {
    return static_cast<Subscriber&>(*peer);
  }

  static void listen_to(Subscriber& peer) {
    char byte = 0;
    const ssize_t count = recv(peer.socket.get(), &byte, 1, 0);
    if (count > 0) peer.hang_up("it sent something, but this port is an output");
    if (count == 0) {
      peer.note_close();
      peer.hang_up("it closed the connection");
    }
    if (count < 0 && errno != EAGAIN && errno != EINTR) peer.hang_up(std::strerror(errno));
  }

  std::shared_ptr<OwnTraffic> own_traffic_;
  std::shared_ptr<OwnEndpoints> own_endpoints_;
  std::vector<config::Prefix> allowed_;
  SocketDiagnostics diagnostics_;
  PeerMailbox mailbox_;
  std::vector<std::shared_ptr<StreamPeer>> connected_, parted_;
  std::map<std::string, Time> last_overflows_;  // by the peer's address
  std::atomic<double> backlog_{0};
  StreamBooks books_;
};

class ServerPort final : public StreamPort {
 public:
  explicit ServerPort(const PortContext& context)
      : StreamPort(context),
        listener_(
            context.state.get<Listener>("listener " + context.config.target, settings_.endpoint)) {}

  void prepare(Wait& wait) override {
    StreamPort::prepare(wait);
    if (!makes_clients_wait()) acceptor_.prepare(wait);
  }

  void handle_events() override {
    see_off_peers();
    for (int turn = 0; turn < 16 && !makes_clients_wait() && accept_one(); ++turn) {
    }
    set_link(peers() != 0, "no client is connected");
  }

 private:
  // Shared, so that a reload can change the port while its address stays bound.
  struct Listener {
    explicit Listener(const config::Endpoint& endpoint) : socket(Socket::listen_on(endpoint)) {}
    Socket socket;
  };

  // A publisher that was accepted and closed would not know that its capture is lost. In the
  // listener's queue it keeps that until its turn.
  [[nodiscard]] bool makes_clients_wait() const { return is_read() && is_full(); }

  bool accept_one() {
    sockaddr_storage address{};
    Socket socket = acceptor_.accept(address);
    if (!socket) return false;
    const config::Endpoint peer = SocketAddress::to_endpoint(address);
    if (is_allowed(peer.host) && !is_full()) {
      welcome(std::move(socket), to_text(peer));
    } else {
      log::warning("{}: refused {}: {}", describe(context_.config),
                   to_text(peer.host.address, peer.host.family),
                   is_allowed(peer.host) ? "64 clients are the limit" : "it is not in \"allow\"");
    }
    return true;
  }

  std::shared_ptr<Listener> listener_;
  Acceptor acceptor_{listener_->socket.get(), describe(context_.config)};
};

class ClientPort final : public StreamPort {
 public:
  using StreamPort::StreamPort;

  void prepare(Wait& wait) override {
    StreamPort::prepare(wait);
    if (dialer_) wait.for_output(dialer_->socket.get());
  }

  void handle_events() override {
    const Time now = steady_time();
    if (const std::optional<std::string> reason = see_off_peers()) {
      if (now - dialled_at_ > longest_pause) pause_ = shortest_pause;
      back_off(*reason, now);
    }
    if (peers() != 0 || now < next_dial_) return;
    if (!dialer_) {
      dialer_.emplace(settings_.endpoint);
      dialled_at_ = now;
    }
    const int result = dialer_->result();
    if (result == EINPROGRESS && now - dialled_at_ < longest_pause) {
      if (is_up()) set_link(false, "connecting");
      return;
    }
    if (result == 0) welcome(std::move(dialer_->socket), context_.config.target);
    dialer_.reset();
    if (peers() == 0) back_off(std::strerror(result == EINPROGRESS ? ETIMEDOUT : result), now);
  }

 private:
  static constexpr Time shortest_pause = 100 * millisecond, longest_pause = 3 * second;

  void back_off(const std::string& cause, Time now) {
    set_link(false, cause);
    next_dial_ = now + std::exchange(pause_, std::min(2 * pause_, longest_pause));
  }

  std::optional<Dialer> dialer_;
  Time dialled_at_ = 0, next_dial_ = 0, pause_ = shortest_pause;
};

void describe_stream(const Settings& settings, config::Port& port) {
  port.role = config::Port::Role::one_way;
  port.stream_endpoint = settings.endpoint;
  port.target = to_setting(settings.endpoint);
  port.memory_as_live_port = Subscriber::memory + TicketTrail::memory;
  port.settings = settings;
}

bool is_loopback(const config::Prefix& host) {
  std::vector<config::Prefix> loopback;
  config::parse_prefixes(host.family == Family::ipv6 ? "::1" : "127.0.0.0/8", loopback);
  return contains(loopback.front(), host);
}

void read_server(const config::Value& map, config::Port& port) {
  using config::Value;
  Settings settings;
  const auto read_address = [&](const Value& value) {
    settings.endpoint = config::read_local_endpoint(value);
    if (is_loopback(settings.endpoint.host) || map.has("allow")) return;
    value.fail(describe(port) +
               " listens beyond loopback, and its stream is not encrypted, so it needs \"allow\": "
               "the addresses or prefixes that may connect");
  };
  const auto read_allowed = [&](const Value& item) {
    try {
      config::parse_prefixes(item.text(), settings.allowed);
    } catch (const std::invalid_argument& error) {
      item.fail(error.what());
    }
  };
  map.fields(describe(port), {{"pcap_server", read_address},
                              {"allow", [&](const Value& list) { list.each(read_allowed); }}});
  describe_stream(settings, port);
}

void read_client(const config::Value& map, config::Port& port) {
  Settings settings;
  map.fields(describe(port), {{"pcap_client", [&](const config::Value& value) {
                                 settings.endpoint = config::read_remote_endpoint(value);
                               }}});
  describe_stream(settings, port);
}

const PortKind server_port{{.key = "pcap_server", .read = read_server, .reloadable_key = "allow"},
                           open_as<ServerPort>};
const PortKind client_port{{.key = "pcap_client", .read = read_client}, open_as<ClientPort>};

}  // namespace
}  // namespace ringpipe
