// `pci` and `vdev`: any device that DPDK drives.
#include <algorithm>

#include <fmt/core.h>
#include <rte_ethdev.h>
#include <rte_pci.h>

#include "config/limits.hpp"
#include "config/text.hpp"
#include "stages/base/log.hpp"
#include "stages/ports/ethdev/ethdev_losses.hpp"
#include "stages/ports/ethdev/ethdev_queues.hpp"
#include "stages/ports/ethdev/memif_region.hpp"

namespace ringpipe {
namespace {

class EthdevPort final : public Port {
 public:
  explicit EthdevPort(const PortContext& context)
      : Port(context), settings_(std::any_cast<const Ethdev::Settings&>(context.config.settings)) {
    settings_.is_read = is_read();
    const std::set<int> xdp_sockets = EthdevLosses::xdp_sockets();
    device_ = std::make_unique<Ethdev>(settings_, context.pool);
    losses_ = std::make_unique<EthdevLosses>(device_->id(), xdp_sockets);
    transmitted_before_ = transmitted().value_or(0);
    is_memif_ = device_->traits().prefix == "net_memif";
  }

  std::unique_ptr<Source> source(unsigned queue) override {
    return std::make_unique<EthdevSource>(*device_, queue, context_.id, new_received_counter());
  }
  std::unique_ptr<Sink> sink(unsigned queue) override {
    return std::make_unique<EthdevSink>(
        *device_, queue, context_.when_full == config::WhenFull::wait, new_sent_counter());
  }

  void maintain() override {
    const bool up = device_->link_is_up();
    if (is_memif_) follow_peer(up);
    set_link(up);
    constexpr unsigned turns_between_counts = 5;  // some drivers ask their firmware
    if (turns_++ % turns_between_counts == 0) count_losses(0);
  }

  bool is_drained() override {
    // Drivers that count a packet when they take it get a moment to send it.
    constexpr Time grace = 20 * millisecond;
    constexpr Time patience = 3 * second;
    if (Port::sent().packets == 0 || !is_up()) return true;
    const std::uint64_t waiting = unsent().packets;
    const Time now = steady_time();
    if (waiting != std::exchange(last_waiting_, waiting)) last_progress_ = now;
    if (waiting == 0 && device_->traits().takes_any_frame) return true;
    return now - last_progress_ >= (waiting == 0 ? grace : patience);
  }

  void stop() override {
    if (!device_) return;
    count_losses(is_read() ? discard_unread() : 0);
    write_off_unsent(DropReason{"shutdown"});
    is_settled_ = true;
    device_.reset();
  }

  [[nodiscard]] Stats sent() const override {
    if (!is_memif_ && !is_settled_) return Port::sent();
    return {settled_.packets.get(), settled_.bytes.get()};
  }

 private:
  [[nodiscard]] std::optional<std::uint64_t> transmitted() const {
    rte_eth_stats stats{};
    if (rte_eth_stats_get(device_->id(), &stats) != 0) return std::nullopt;
    return stats.opackets;
  }

  // What the driver has taken, and has not left. Its bytes are an estimate except for memif.
  [[nodiscard]] Stats unsent() const {
    if (is_memif_) return memif_ ? memif_->unread() : Stats{};
    const Stats taken = Port::sent();
    const std::optional<std::uint64_t> counted = transmitted();
    if (!counted || *counted - transmitted_before_ >= taken.packets) return {};
    const std::uint64_t packets = std::min(taken.packets - (*counted - transmitted_before_),
                                           std::uint64_t{settings_.queues} * settings_.descriptors);
    return {packets, taken.bytes / taken.packets * packets};
  }

  // Brings `sent` up to what has left. It never goes back, though the lcores may be sending.
  void count_as_sent(Stats taken, Stats waiting) {
    const auto raise = [](Counter& counter, std::uint64_t total, std::uint64_t less) {
      counter.set(std::max(counter.get(), total - std::min(total, less)));
    };
    raise(settled_.packets, taken.packets, written_off_.packets + waiting.packets);
    raise(settled_.bytes, taken.bytes, written_off_.bytes + waiting.bytes);
  }

  void write_off_unsent(DropReason reason) {
    const Stats taken = Port::sent();
    count_as_sent(taken, unsent());
    const Stats before = written_off_;
    written_off_ = {taken.packets - settled_.packets.get(), taken.bytes - settled_.bytes.get()};
    lost_[reason.index()].add(written_off_.packets - before.packets);
    memif_.reset();
  }

  void follow_peer(bool up) {
    if (!up && memif_) write_off_unsent(DropReason{"link_down"});
    if (up && (turns_ == 0 || !is_up())) {
      const bool is_server =
          context_.config.eal_arguments.back().find("role=server") != std::string::npos;
      memif_ = MemifRegion::claim(is_server, settings_.queues);
    }
    const Stats taken = Port::sent();
    count_as_sent(taken, unsent());
  }

  // What is still in the receive queues. A device that never runs dry makes its packets up.
  std::uint64_t discard_unread() {
    const std::size_t most = std::size_t{4} * settings_.descriptors;
    std::uint64_t all = 0;
    std::array<Packet*, burst_size> room{};
    for (unsigned queue = 0; queue < settings_.queues; ++queue) {
      std::size_t unread = 0;
      for (std::size_t count = 1; count != 0 && unread <= most; unread += count) {
        count = rte_eth_rx_burst(device_->id(), queue, room.data(), room.size());
        free_packets(Packets{room}.first(count));
      }
      all += unread <= most ? unread : 0;
    }
    return all;
  }

  void count_losses(std::uint64_t unread) {
    if (!is_read()) return;
    const EthdevLosses::Counts now = losses_->read();
    if (now.missed > missed_.get()) {
      log::warning(
          R"({}: missed packets, because the device's queue was full; raise "descriptors" )"
          R"(or "queues", or use "idle: spin")",
          describe(context_.config));
    }
    if (now.errors > receive_errors_.get()) {
      log::warning(
          "{}: the device discards frames with a bad CRC or length; check the cable, and "
          "\"mtu\"",
          describe(context_.config));
    }
    missed_.set(std::max(missed_.get(), now.missed) + unread);
    receive_errors_.set(std::max(receive_errors_.get(), now.errors));
  }

  Ethdev::Settings settings_;
  std::unique_ptr<Ethdev> device_;
  std::unique_ptr<EthdevLosses> losses_;
  std::unique_ptr<MemifRegion> memif_;
  bool is_memif_ = false;
  unsigned turns_ = 0;
  std::uint64_t transmitted_before_ = 0;
  std::uint64_t last_waiting_ = ~std::uint64_t{0};
  Time last_progress_ = 0;
  Stats written_off_;
  Traffic settled_;
  std::atomic<bool> is_settled_{false};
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
  // Beside a ring each way: AF_XDP has a fill ring, and bnxt one for the rest of jumbo frames.
  const bool has_more_rings =
      port.target.starts_with("net_af_xdp") || (settings.is_pci && settings.mtu > RTE_ETHER_MTU);
  port.buffers = std::size_t{port.queues} * settings.descriptors * (has_more_rings ? 6 : 2);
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
