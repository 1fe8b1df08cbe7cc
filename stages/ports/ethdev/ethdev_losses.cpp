#include "stages/ports/ethdev/ethdev_losses.hpp"

#include <algorithm>
#include <array>
#include <filesystem>
#include <memory>
#include <numeric>

#include <ifaddrs.h>
#include <linux/if_link.h>
#include <linux/if_packet.h>
#include <linux/if_xdp.h>
#include <rte_ethdev.h>
#include <sys/socket.h>

#include "config/text.hpp"

namespace ringpipe {
namespace {

// Extended statistics that count overflow: mlx5's two, and those of Intel's drivers.
constexpr auto overflow_names = std::to_array<const char*>(
    {"rx_out_of_buffer", "rx_phy_discard_packets", "rx_total_missed_packets", "rx_missed_packets",
     "rx_dropped_packets"});

// To the kernel, what a tap device gives to DPDK is transmitted.
std::uint64_t tap_drops(unsigned index) {
  ifaddrs* first = nullptr;
  if (getifaddrs(&first) != 0) return 0;
  const std::unique_ptr<ifaddrs, void (*)(ifaddrs*)> list{first, freeifaddrs};
  for (const ifaddrs* entry = first; entry != nullptr; entry = entry->ifa_next) {
    const auto* const link = reinterpret_cast<const sockaddr_ll*>(entry->ifa_addr);
    if (link != nullptr && link->sll_family == AF_PACKET && entry->ifa_data != nullptr &&
        link->sll_ifindex == static_cast<int>(index)) {
      return static_cast<const rtnl_link_stats*>(entry->ifa_data)->tx_dropped;
    }
  }
  return 0;
}

}  // namespace

std::set<int> EthdevLosses::xdp_sockets() {
  std::set<int> sockets;
  std::error_code unreadable;
  for (const auto& entry : std::filesystem::directory_iterator{"/proc/self/fd", unreadable}) {
    const auto number =
        static_cast<int>(config::parse_integer(entry.path().filename().native()).value_or(0));
    int family = 0;
    socklen_t size = sizeof family;
    if (getsockopt(number, SOL_SOCKET, SO_DOMAIN, &family, &size) == 0 && family == AF_XDP)
      sockets.insert(number);
  }
  return sockets;
}

EthdevLosses::EthdevLosses(std::uint16_t device, const std::set<int>& earlier_xdp_sockets)
    : device_(device) {
  for (const char* const name : overflow_names) {
    std::uint64_t id = 0;
    if (rte_eth_xstats_get_id_by_name(device, name, &id) == 0) overflow_statistics_.push_back(id);
  }
  std::ranges::set_difference(xdp_sockets(), earlier_xdp_sockets, std::back_inserter(xdp_sockets_));
  rte_eth_dev_info info{};
  if (rte_eth_dev_info_get(device, &info) == 0 && std::string_view{info.driver_name} == "net_tap")
    tap_index_ = info.if_index;
  earlier_kernel_drops_ = kernel_drops();
}

// These two drivers leave the overflow of their receive rings in the kernel's books.
std::uint64_t EthdevLosses::kernel_drops() const {
  std::uint64_t drops = tap_index_ != 0 ? tap_drops(tap_index_) : 0;
  for (const int socket : xdp_sockets_) {
    xdp_statistics statistics{};
    socklen_t size = sizeof statistics;
    getsockopt(socket, SOL_XDP, XDP_STATISTICS, &statistics, &size);
    drops += statistics.rx_ring_full;
  }
  return drops;
}

EthdevLosses::Counts EthdevLosses::read() const {
  rte_eth_stats basic{};
  rte_eth_stats_get(device_, &basic);
  std::vector<std::uint64_t> extended(overflow_statistics_.size());
  if (!extended.empty())
    rte_eth_xstats_get_by_id(device_, overflow_statistics_.data(), extended.data(),
                             extended.size());
  // A driver that fills in imissed takes it from among these, so the two are not added.
  const std::uint64_t overflow =
      std::max(basic.imissed, std::reduce(extended.begin(), extended.end()));
  return {overflow + std::max(kernel_drops(), earlier_kernel_drops_) - earlier_kernel_drops_,
          basic.ierrors};
}

}  // namespace ringpipe
