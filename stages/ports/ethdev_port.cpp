// `pci` and `vdev`: any device that DPDK drives.
#include <algorithm>

#include <fmt/core.h>
#include <rte_ethdev.h>
#include <rte_pci.h>

#include "config/limits.hpp"
#include "config/text.hpp"
#include "stages/ports/ethdev.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {
namespace {

class EthdevSource final : public Source {
 public:
  EthdevSource(const Ethdev& device, unsigned queue, config::PortId port, Traffic& received)
      : device_(device.id()), queue_(queue), port_(port), received_(received) {}

  std::size_t receive(Packets room, Ledger& /*ledger*/) override {
    const std::size_t count = rte_eth_rx_burst(device_, queue_, room.data(), room.size());
    if (count == 0) return 0;
    const Time now = wall_time();
    const config::PortId port = port_;
    std::uint64_t bytes = 0;
    std::size_t segments = 0;
    for (Packet* const packet : room.first(count)) {
      stamp(packet, port, now);
      bytes += packet->pkt_len;
      segments += packet->nb_segs;
    }
    may_have_chained_ = segments != count;
    received_.add(count, bytes);
    return count;
  }

  void prepare(Wait& wait) override { wait.polls = true; }

 private:
  std::uint16_t device_, queue_;
  config::PortId port_;
  Traffic& received_;
};

class EthdevSink final : public Sink {
 public:
  EthdevSink(const Ethdev& device, unsigned queue, const PortContext& context, Traffic& sent)
      : device_(device), queue_(queue), context_(context), sent_(sent) {}

  std::size_t send(Packets packets, std::uint64_t bytes, Ledger& ledger) override {
    std::size_t fitting = 0;
    const bool all_short = device_.largest_frame() == max_frame_size;
    while (!all_short && fitting < packets.size() && fits(packets[fitting])) ++fitting;
    if (all_short) fitting = packets.size();
    if (fitting == 0) return drop_first(packets, DropReason{"too_big"}, ledger);

    const std::size_t count = rte_eth_tx_burst(device_.id(), queue_, packets.data(), fitting);
    if (count == 0) return is_stuck() ? drop_first(packets, DropReason{"tx_error"}, ledger) : 0;
    refused_since_ = 0;
    sent_.add(count, bytes - total_bytes(packets.subspan(count)));
    return count;
  }

 private:
  [[nodiscard]] bool fits(const Packet* packet) const {
    return packet->pkt_len <= device_.largest_frame() && packet->nb_segs <= device_.most_segments();
  }

  // A driver says "full" and "never" alike, and one packet must not block its queue for good.
  bool is_stuck() {
    const Time now = steady_time();
    if (refused_since_ == 0) refused_since_ = now;
    return !context_.waits && now - refused_since_ > second;
  }

  std::size_t drop_first(Packets packets, DropReason reason, Ledger& ledger) const {
    ledger.drop(packets.front(), reason, {.output = context_.id});
    return 1;
  }

  const Ethdev& device_;
  std::uint16_t queue_;
  const PortContext& context_;
  Traffic& sent_;
  Time refused_since_ = 0;
};

class EthdevPort final : public Port {
 public:
  explicit EthdevPort(const PortContext& context)
      : Port(context),
        device_(std::make_unique<Ethdev>(
            std::any_cast<const Ethdev::Settings&>(context.config.settings), context.pool)) {}

  std::unique_ptr<Source> source(unsigned queue) override {
    return std::make_unique<EthdevSource>(*device_, queue, context_.id, new_received_counter());
  }
  std::unique_ptr<Sink> sink(unsigned tx_queue) override {
    return std::make_unique<EthdevSink>(*device_, tx_queue, context_, new_sent_counter());
  }

  void maintain() override {
    set_link(device_->link_is_up());
    if (context_.config.is_read) missed_.set(device_->missed());
  }
  void stop() override {
    if (device_ && context_.config.is_read) missed_.set(device_->missed());
    device_.reset();
  }

 private:
  std::unique_ptr<Ethdev> device_;
};

void read_device(const config::Value& map, config::Port& port, Ethdev::Settings& settings,
                 const config::Field& device) {
  using config::Value;
  map.fields(
      describe(port),
      {device,
       {"queues",
        [&](const Value& value) { value.read_into(port.queues, 1, config::limits::queues); }},
       {"descriptors",
        [&](const Value& value) { value.read_into(settings.descriptors, 64, 16384); }},
       {"mtu", [&](const Value& value) { value.read_into(settings.mtu, 68, 16128); }}});
  settings.name = port.target;
  settings.queues = port.transmit_queues = port.queues;
  // AF_XDP fills a ring of twice the descriptors, and sends from as many.
  port.buffers = std::size_t{port.queues} * settings.descriptors *
                 (port.target.starts_with("net_af_xdp") ? 6 : 2);
  port.settings = settings;
}

void read_pci(const config::Value& map, config::Port& port) {
  const auto read_address = [&](const config::Value& value) {
    const std::string text{config::trim(value.text())};
    const std::size_t comma = std::min(text.find(','), text.size());
    rte_pci_addr address{};
    if (rte_pci_addr_parse(text.substr(0, comma).c_str(), &address) != 0) {
      value.expected("a PCI address, like 0000:3b:00.0");
    }
    // The SR-IOV device plugin lists every address that it granted.
    if (comma != text.size() && text.find('=') == std::string::npos) {
      value.expected("one PCI address, with any driver arguments as key=value");
    }
    port.target = fmt::format("{:04x}:{:02x}:{:02x}.{:x}", address.domain, address.bus,
                              address.devid, address.function);
    port.eal_arguments = {"-a", port.target + text.substr(comma)};
  };
  Ethdev::Settings settings{.name = "", .is_pci = true};
  port.needs_dma = true;
  read_device(map, port, settings, {"pci", read_address});
}

void read_vdev(const config::Value& map, config::Port& port) {
  const auto read_arguments = [&](const config::Value& value) {
    const std::string text{config::trim(value.text())};
    port.target = text.substr(0, text.find(','));
    if (port.target.empty() || port.target.starts_with('-')) {
      value.expected("a DPDK device, like net_memif0,role=server");
    }
    port.eal_arguments = {"--vdev", text};
    port.needs_dma = text.find("virtio_user") != std::string::npos ||
                     text.find("zero-copy=yes") != std::string::npos;
  };
  Ethdev::Settings settings;
  read_device(map, port, settings, {"vdev", read_arguments});
}

const PortKind pci_port{{.key = "pci", .read = read_pci}, open_as<EthdevPort>};
const PortKind vdev_port{{.key = "vdev", .read = read_vdev}, open_as<EthdevPort>};

}  // namespace
}  // namespace ringpipe
