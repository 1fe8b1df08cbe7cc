// What ringpipe has to know of particular DPDK drivers, read from the sources of DPDK 22.11.
#pragma once

#include <algorithm>
#include <array>
#include <string_view>

namespace ringpipe {

// The defaults are those of a NIC.
struct DriverTraits {
  std::string_view prefix{};
  // It sends nothing on a wire, so frames need no padding, and has no address filter to lift.
  bool software = false;
  // It copies or passes on whatever it is given, whatever MTU it reports.
  bool takes_any_frame = false;
  // An MTU of 9000 costs it vector receive, descriptors or privileges, so it must be asked for.
  bool jumbo_is_costly = false;
  // What only the operator can do, said when the device is read.
  std::string_view advice{};
};

inline constexpr auto known_drivers = std::to_array<DriverTraits>({
    {.prefix = "net_null", .software = true, .takes_any_frame = true},
    {.prefix = "net_ring", .software = true, .takes_any_frame = true},
    {.prefix = "net_memif", .software = true, .takes_any_frame = true},
    {.prefix = "net_pcap", .software = true, .takes_any_frame = true},
    {.prefix = "net_tap", .software = true},
    {.prefix = "net_af_", .software = true},
    {.prefix = "net_vhost", .software = true},
    {.prefix = "net_virtio_user", .software = true},
    {.prefix = "mlx5", .jumbo_is_costly = true},
    {.prefix = "net_mlx", .jumbo_is_costly = true},
    {.prefix = "net_bnxt", .jumbo_is_costly = true},
    {.prefix = "net_iavf",
     .advice =
         "a virtual function sees others' traffic only if it is trusted, whatever it reports; "
         "on the host: ip link set PF vf N trust on"},
});

inline DriverTraits traits_of(std::string_view driver) {
  const auto* const known = std::ranges::find_if(
      known_drivers, [&](const DriverTraits& traits) { return driver.starts_with(traits.prefix); });
  return known == known_drivers.end() ? DriverTraits{} : *known;
}

}  // namespace ringpipe
