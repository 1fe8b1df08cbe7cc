#include "stages/ports/ethdev/ethdev.hpp"

#include <algorithm>
#include <stdexcept>
#include <vector>

#include <fmt/core.h>
#include <rte_ethdev.h>

#include "stages/base/log.hpp"
#include "stages/packet/packet.hpp"

namespace ringpipe {
namespace {

constexpr std::uint16_t jumbo_mtu = 9000;
constexpr std::size_t frame_overhead = 26;  // Ethernet's header, two tags and the FCS

void check(int result, std::string_view step) {
  if (result < 0)
    throw std::runtime_error(fmt::format("cannot {}: {}", step, rte_strerror(-result)));
}

// With a key that repeats every 16 bits, Toeplitz gives both directions of a flow one hash.
std::vector<std::uint8_t> symmetric_key(std::size_t size) {
  std::vector<std::uint8_t> key(size);
  for (std::size_t i = 0; i < size; ++i) key[i] = i % 2 == 0 ? 0x6d : 0x5a;
  return key;
}

}  // namespace

Ethdev::Ethdev(const Settings& settings, rte_mempool* pool) {
  // A device that fails to probe does not fail the EAL's start.
  if (rte_eth_dev_get_port_by_name(settings.name.c_str(), &id_) != 0) {
    throw std::runtime_error(fmt::format(
        "DPDK could not create {}; check the driver's name and arguments, that its librte-net "
        "package is installed, and the messages above{}",
        settings.name,
        settings.is_pci ? "; an Intel E810 also needs /lib/firmware/intel/ice/ddp/ice.pkg" : ""));
  }
  try {
    start_with_best_mtu(settings, pool);
    receive_everything(settings);
  } catch (...) {
    rte_eth_dev_close(id_);
    throw;
  }
}

Ethdev::~Ethdev() {
  rte_eth_dev_stop(id_);
  rte_eth_dev_close(id_);
}

void Ethdev::start_with_best_mtu(const Settings& settings, rte_mempool* pool) {
  rte_eth_dev_info info{};
  check(rte_eth_dev_info_get(id_, &info), "read the device's abilities");
  if (settings.queues > std::min(info.max_rx_queues, info.max_tx_queues)) {
    throw std::runtime_error(fmt::format("the device has {} receive and {} transmit queues, not {}",
                                         info.max_rx_queues, info.max_tx_queues, settings.queues));
  }
  traits_ = traits_of(info.driver_name);
  std::uint16_t own_mtu = RTE_ETHER_MTU;
  rte_eth_dev_get_mtu(id_, &own_mtu);
  if (settings.mtu == 0 && settings.is_pci && !traits_.jumbo_is_costly &&
      (info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_SCATTER) != 0 &&
      info.max_rx_pktlen >= jumbo_mtu + frame_overhead) {
    try {
      return start(settings, info, std::min(jumbo_mtu, info.max_mtu), pool);
    } catch (const std::runtime_error& error) {
      log::warning("{} does not start with jumbo frames ({}); trying an MTU of {}", settings.name,
                   error.what(), own_mtu);
    }
  }
  start(settings, info, settings.mtu != 0 ? settings.mtu : own_mtu, pool);
}

void Ethdev::start(const Settings& settings, const rte_eth_dev_info& info, std::uint16_t mtu,
                   rte_mempool* pool) {
  std::uint16_t earlier_mtu = 0;
  rte_eth_dev_get_mtu(id_, &earlier_mtu);
  rte_eth_conf conf{};
  conf.rxmode.mtu = mtu;
  // Chains cost many drivers their vector paths, so they are asked for only where frames need them.
  if (mtu + frame_overhead > segment_size || traits_.takes_any_frame)
    conf.txmode.offloads = info.tx_offload_capa & RTE_ETH_TX_OFFLOAD_MULTI_SEGS;
  if (mtu + frame_overhead > segment_size)
    conf.rxmode.offloads = info.rx_offload_capa & RTE_ETH_RX_OFFLOAD_SCATTER;

  std::vector<std::uint8_t> key = symmetric_key(info.hash_key_size == 0 ? 40 : info.hash_key_size);
  const std::uint64_t hashed =
      (RTE_ETH_RSS_IP | RTE_ETH_RSS_TCP | RTE_ETH_RSS_UDP) & info.flow_type_rss_offloads;
  if (settings.queues > 1 && hashed != 0) {
    conf.rxmode.mq_mode = RTE_ETH_MQ_RX_RSS;
    conf.rx_adv_conf.rss_conf.rss_key = key.data();
    conf.rx_adv_conf.rss_conf.rss_key_len = key.size();
    conf.rx_adv_conf.rss_conf.rss_hf = hashed;
  } else if (settings.queues > 1 && settings.is_pci) {
    log::warning("{} has no RSS: a flow's two directions may reach different queues",
                 settings.name);
  }
  check(rte_eth_dev_configure(id_, settings.queues, settings.queues, &conf),
        "configure the device");

  std::uint16_t receive = settings.descriptors;
  std::uint16_t transmit = settings.descriptors;
  check(rte_eth_dev_adjust_nb_rx_tx_desc(id_, &receive, &transmit), "size the queues");
  if (receive + transmit > 2 * settings.descriptors) {
    throw std::runtime_error(
        fmt::format("the device needs \"descriptors: {}\"", std::max(receive, transmit)));
  }
  const auto socket = static_cast<unsigned>(rte_eth_dev_socket_id(id_));
  for (unsigned queue = 0; queue < settings.queues; ++queue) {
    check(rte_eth_rx_queue_setup(id_, queue, receive, socket, nullptr, pool),
          "set up a receive queue");
    check(rte_eth_tx_queue_setup(id_, queue, transmit, socket, nullptr), "set up a transmit queue");
  }
  // Some drivers, such as ena, hear of it only here. On mlx5 the call needs CAP_NET_ADMIN.
  if (mtu != earlier_mtu) {
    const int result = rte_eth_dev_set_mtu(id_, mtu);
    if (result == -EPERM)
      check(result, "set the MTU without CAP_NET_ADMIN; set it with \"ip link\"");
    if (result != -ENOTSUP) check(result, "set the MTU");
  }
  check(rte_eth_dev_start(id_), "start the device");
  rte_eth_dev_get_mtu(id_, &mtu);
  const bool unlimited = traits_.takes_any_frame && settings.mtu == 0;
  const std::size_t tags = settings.is_pci ? 2 : 1;
  mtu_ = unlimited ? max_frame_size : mtu;
  largest_frame_ = unlimited ? max_frame_size : mtu + ethernet_header_size + tags * vlan_tag_size;
  if (conf.txmode.offloads != 0 || traits_.takes_any_frame) {
    most_segments_ = std::max<std::size_t>(info.tx_desc_lim.nb_mtu_seg_max, 8);
  }
}

// On some devices promiscuous mode covers only unicast.
void Ethdev::receive_everything(const Settings& settings) const {
  for (const auto& [mode, result] : {std::pair{"promiscuous", rte_eth_promiscuous_enable(id_)},
                                     {"all-multicast", rte_eth_allmulticast_enable(id_)}}) {
    if (result == 0 || !settings.is_read || (result == -ENOTSUP && traits_.software)) continue;
    log::warning("{} refuses {} mode ({}), so it may not see traffic for others", settings.name,
                 mode, rte_strerror(-result));
  }
  if (settings.is_read && !traits_.advice.empty())
    log::warning("{}: {}", settings.name, traits_.advice);
}

bool Ethdev::link_is_up() const {
  rte_eth_link link{};
  return rte_eth_link_get_nowait(id_, &link) != 0 || link.link_status == RTE_ETH_LINK_UP;
}

}  // namespace ringpipe
