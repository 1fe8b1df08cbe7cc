// `interface`: any Linux interface as it is, with only CAP_NET_RAW. DPDK's af_packet driver
// forwards unfinished checksums and cuts long frames, so it cannot carry TCP between default veths.
#include <random>

#include <net/if.h>

#include "config/limits.hpp"
#include "stages/base/log.hpp"
#include "stages/ports/interface_queues.hpp"

namespace ringpipe {
namespace {

class InterfacePort final : public Port {
 public:
  explicit InterfacePort(const PortContext& context)
      : Port(context),
        settings_(std::any_cast<const ReceiveRing::Settings&>(context.config.settings)),
        probe_(socket(AF_UNIX, SOCK_DGRAM | SOCK_CLOEXEC, 0)),
        mailboxes_(context.config.is_read ? context.config.queues : 0) {
    const InterfaceState state = query_interface(probe_.get(), settings_.interface);
    if (state.index == 0) {
      throw std::runtime_error(fmt::format("there is no interface {}; \"ip link\" lists them",
                                           config::quote(settings_.interface)));
    }
    // Only where what is sent would otherwise be read back, since routing may use marks too.
    if (!mailboxes_.empty() && (state.loopback || settings_.outgoing)) {
      mark_ = std::random_device{}() << 24 | 0x10000;
    }
    follow(state);
  }

  std::unique_ptr<Source> source(unsigned queue) override {
    return std::make_unique<InterfaceSource>(context_, link_, mailboxes_[queue],
                                             new_received_counter());
  }
  std::unique_ptr<Sink> sink(unsigned /*tx_queue*/) override {
    return std::make_unique<InterfaceSink>(
        context_, link_, open_packet_socket(settings_.interface, mark_), new_sent_counter());
  }
  [[nodiscard]] bool delivers_offloads() const override { return !mailboxes_.empty(); }

  void maintain() override {
    for (const auto& ring : rings_) {
      missed_.add(ring->take_drops());
      ring->clear_error();
    }
    // Closing a ring waits on the kernel, so it happens here, once its lcore has let go.
    while (rings_.size() > mailboxes_.size() && rings_.front().use_count() == 1) {
      rings_.erase(rings_.begin());
    }
    try {
      follow(query_interface(probe_.get(), settings_.interface));
    } catch (const std::runtime_error& error) {
      log::error("{}: {}", describe(context_.config), error.what());
    }
  }

  void stop() override {
    for (const auto& ring : rings_) {
      missed_.add(ring->take_drops());
      for (std::size_t unread = 0; unread < settings_.slots && ring->peek() != nullptr; ++unread) {
        ring->release();
        missed_.add(1);
      }
    }
  }

 private:
  void follow(const InterfaceState& state) {
    // A fanout group cannot form on an interface that is down.
    const bool can_open = state.index != 0 && (state.running || mailboxes_.size() <= 1);
    if (state.index != link_.index && can_open) {
      if (link_.index != 0) set_link(false);
      open_rings(state);
      link_.index = state.index;
    }
    link_.mtu = state.mtu;
    link_.has_ethernet_header = state.has_ethernet_header;
    link_.running = state.running;
    set_link(state.running);
  }

  void open_rings(const InterfaceState& state) {
    std::vector<std::shared_ptr<ReceiveRing>> fresh;
    std::optional<int> group;
    for (std::size_t queue = 0; queue < mailboxes_.size(); ++queue) {
      fresh.push_back(std::make_shared<ReceiveRing>(settings_, state.index));
      if (mailboxes_.size() > 1) group = fresh.back()->join(group);
    }
    for (std::size_t queue = 0; queue < mailboxes_.size(); ++queue) {
      // On loopback everything that goes out also comes in.
      fresh[queue]->accept(settings_.outgoing && !state.loopback, mark_);
      mailboxes_[queue].push(fresh[queue]);
      rings_.push_back(fresh[queue]);
    }
  }

  const ReceiveRing::Settings& settings_;
  Descriptor probe_;
  std::uint32_t mark_ = 0;
  InterfaceLink link_;
  std::vector<RingMailbox> mailboxes_;
  std::vector<std::shared_ptr<ReceiveRing>> rings_;  // the last of them are the current ones
};

void read_settings(const config::Value& map, config::Port& port) {
  using config::Value;
  ReceiveRing::Settings settings;
  const auto read_name = [&](const Value& name) {
    port.target = settings.interface = name.text();
    if (port.target.empty() || port.target.size() >= IFNAMSIZ)
      name.expected("a name of 1 to 15 bytes");
  };
  map.fields(
      describe(port),
      {{"interface", read_name},
       {"queues",
        [&](const Value& value) { value.read_into(port.queues, 1, config::limits::queues); }},
       {"buffer", [&](const Value& value) { value.read_into(settings.slots, 16, 32768); }},
       {"promiscuous", [&](const Value& value) { settings.promiscuous = value.boolean(); }},
       {"outgoing", [&](const Value& value) { settings.outgoing = value.boolean(); }}});
  port.transmit_queues = config::limits::lcores;
  port.settings = settings;
}

const PortKind interface_port{{.key = "interface", .read = read_settings}, open_as<InterfacePort>};

}  // namespace
}  // namespace ringpipe
