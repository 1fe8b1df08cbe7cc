// `generate`: two-way TCP and UDP flows over IPv4 and IPv6, in the address ranges set aside for
// benchmarks. Checksums are valid, and each payload starts with the packet's 64-bit number.
#include "config/text.hpp"
#include "stages/packet/flow_hash.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {
namespace {

constexpr std::size_t imix = 0;
constexpr std::size_t largest_size = 9216;
constexpr std::size_t number_size = 8;
constexpr std::array<std::uint8_t, largest_size> zeros{};

struct Settings {
  std::uint32_t flows = 1000;
  std::size_t size = 64;
  std::uint64_t rate = 0;
  std::uint64_t count = 0;
};

class FrameBuilder {
 public:
  explicit FrameBuilder(const Settings& settings) : settings_(settings) {}

  // The headers and number of a packet, and how many zeros follow.
  std::pair<Bytes, std::size_t> build(std::uint64_t number) {
    const auto flow = static_cast<std::uint32_t>(number % settings_.flows);
    const std::uint64_t round = number / settings_.flows;
    const std::uint64_t traits = mix(flow + 1);
    const std::size_t size = size_of(traits);
    const bool ipv6 = traits % 4 == 0 && size >= 14 + 40 + 20 + number_size;
    const std::size_t transport = ethernet_header_size + (ipv6 ? 40 : 20);
    const bool tcp = (traits >> 8) % 3 != 0 && size >= transport + 20 + number_size;
    const std::size_t payload = transport + (tcp ? 20 : 8);
    const std::uint8_t protocol = tcp ? ip_protocol::tcp : ip_protocol::udp;
    const std::size_t client = (round + flow) % 2;  // 0 if it is the sender
    const std::size_t server = 1 - client;

    frame_ = {};
    auto& ethernet = wire::at<wire::Ethernet>(frame_, 0);
    ethernet.dst = {2, 0, 0, 0, 0, static_cast<std::uint8_t>(1 + server)};
    ethernet.src = {2, 0, 0, 0, 0, static_cast<std::uint8_t>(1 + client)};
    ethernet.type = ipv6 ? ethertype::ipv6 : ethertype::ipv4;
    const std::array<std::uint32_t, 2> hosts{
        flow & 0xffff, 0x10001 + static_cast<std::uint32_t>(traits >> 16) % 250};
    ipv6 ? write_ipv6(protocol, hosts[client], hosts[server])
         : write_ipv4(protocol, hosts[client], hosts[server], number);
    wire::set_ip_length(frame_, sizeof ethernet, size - sizeof ethernet);

    const std::array<std::size_t, 2> ports{61000 + (flow >> 16) * 16 + (traits >> 32) % 16,
                                           31000 + (traits >> 40) % 8};
    auto& datagram = wire::at<wire::Udp>(frame_, transport);
    auto& segment = wire::at<wire::Tcp>(frame_, transport);
    datagram.ports.src = ports[client];
    datagram.ports.dst = ports[server];
    if (tcp) {
      segment.sequence = 1 + round / 2 * (size - payload);
      segment.acknowledgement = 1 + (round + 1) / 2 * (size - payload);
      segment.size_and_reserved = sizeof segment / 4 << 4;
      segment.flags = wire::Tcp::push | wire::Tcp::ack;
      segment.window = 0xffff;
    } else {
      datagram.length = size - transport;
    }
    store(&frame_[payload], __builtin_bswap64(number));
    Checksum sum;
    sum.add({&frame_[transport], payload + number_size - transport})
        .add_pseudo_header(wire::addresses(frame_, sizeof ethernet), protocol, size - transport);
    tcp ? sum.store_at(&segment.checksum) : sum.store_nonzero_at(&datagram.checksum);
    return {{frame_.data(), payload + number_size}, size - payload - number_size};
  }

 private:
  void write_ipv4(std::uint8_t protocol, std::uint32_t src, std::uint32_t dst, std::uint64_t id) {
    constexpr std::uint32_t benchmark_network = 0xc6120000;  // 198.18.0.0/15
    auto& ip = wire::at<wire::Ipv4>(frame_, ethernet_header_size);
    ip.version_and_size = wire::Ipv4::without_options;
    ip.id = id;
    ip.placement = wire::Ipv4::dont_fragment;
    ip.ttl = 64;
    ip.protocol = protocol;
    store_be32(&ip.src, benchmark_network + src);
    store_be32(&ip.dst, benchmark_network + dst);
  }

  void write_ipv6(std::uint8_t protocol, std::uint32_t src, std::uint32_t dst) {
    constexpr config::Address benchmark_network{0x20, 0x01, 0x00, 0x02};
    auto& ip = wire::at<wire::Ipv6>(frame_, ethernet_header_size);
    ip = {6 << 4, 0, {}, {}, protocol, 64, benchmark_network, benchmark_network};
    store_be32(&ip.src[12], src);
    store_be32(&ip.dst[12], dst);
  }

  // Each flow has one size; IMIX is seven small flows to four medium and one large.
  [[nodiscard]] std::size_t size_of(std::uint64_t traits) const {
    if (settings_.size != imix) return settings_.size;
    const std::uint64_t share = (traits >> 48) % 12;
    return share < 7 ? 64 : (share < 11 ? 590 : 1514);
  }

  const Settings& settings_;
  std::array<std::uint8_t, 96> frame_{};
};

class Generator final : public Source {
 public:
  Generator(const PortContext& context, Traffic& received)
      : settings_(std::any_cast<const Settings&>(context.config.settings)),
        context_(context),
        received_(received),
        builder_(settings_) {}

  std::size_t receive(Packets room, Ledger& /*ledger*/) override {
    const std::size_t wanted = std::min<std::uint64_t>(room.size(), due());
    const Time now = wanted == 0 ? 0 : wall_time();
    std::size_t count = 0;
    for (; count < wanted; ++count, ++next_) {
      const auto [front, padding] = builder_.build(next_);
      room[count] = make_packet(context_.pool, front, Bytes{zeros}.first(padding));
      if (room[count] == nullptr) break;
      stamp(room[count], context_.id, now);
    }
    received_.add(count, total_bytes(room.first(count)));
    ended_ = settings_.count != 0 && next_ == settings_.count;
    return count;
  }

  void prepare(Wait& wait) override {
    const Time gap = settings_.rate == 0 ? millisecond : batch() * second / settings_.rate;
    wait.at_most(std::min(gap, 10 * millisecond));
  }

 private:
  // Up to a millisecond's packets go together, so that the lcores can sleep in between.
  [[nodiscard]] std::uint64_t batch() const {
    return std::clamp<std::uint64_t>(settings_.rate / 1000, 1, burst_size);
  }

  std::uint64_t due() {
    std::uint64_t last = settings_.count == 0 ? ~std::uint64_t{0} : settings_.count;
    if (settings_.rate != 0) {
      const Time now = steady_time();
      if (start_ == 0) start_ = now;
      const double elapsed = in_seconds(now - start_) * static_cast<double>(settings_.rate);
      last = std::min(last, static_cast<std::uint64_t>(elapsed) / batch() * batch() + 1);
    }
    return last - next_;
  }

  const Settings& settings_;
  const PortContext& context_;
  Traffic& received_;
  FrameBuilder builder_;
  std::uint64_t next_ = 0;
  Time start_ = 0;
};

class GeneratePort final : public Port {
 public:
  using Port::Port;

  std::unique_ptr<Source> source(unsigned /*queue*/) override {
    return std::make_unique<Generator>(context_, new_received_counter());
  }
};

void read_settings(const config::Value& map, config::Port& port) {
  using config::Value;
  Settings settings;
  const auto read_size = [&](const Value& size) {
    const bool mixed = config::lower_case(size.text()) == "imix";
    settings.size = mixed ? imix : size.integer(60, largest_size);
  };
  const std::vector<config::Field> fields{
      {"flows", [&](const Value& value) { value.read_into(settings.flows, 1, 1 << 24); }},
      {"size", read_size},
      {"rate", [&](const Value& value) { value.read_into(settings.rate, 0, 1'000'000'000); }},
      {"count", [&](const Value& value) { value.read_into(settings.count, 0, 1ULL << 53); }}};
  port.role = config::Port::Role::source;
  map.fields(describe(port), {{"generate", [&](const Value& value) {
                                 if (!value.is_empty()) value.fields("\"generate\"", fields);
                               }}});
  port.settings = settings;
}

const PortKind generate_port{{.key = "generate", .read = read_settings}, open_as<GeneratePort>};

}  // namespace
}  // namespace ringpipe
