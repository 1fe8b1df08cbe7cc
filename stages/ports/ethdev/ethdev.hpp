// A DPDK device, configured and running.
#pragma once

#include <cstdint>
#include <string>

#include "stages/ports/ethdev/driver_traits.hpp"

struct rte_mempool;
struct rte_eth_dev_info;

namespace ringpipe {

class Ethdev {
 public:
  struct Settings {
    std::string name;  // as the EAL knows it
    unsigned queues = 1;
    std::uint16_t descriptors = 1024;
    std::uint16_t mtu = 0;  // 0: jumbo frames on a NIC where they come cheap, else its own
    bool is_pci = false;
    bool is_read = false;
  };

  // Throws std::runtime_error.
  Ethdev(const Settings& settings, rte_mempool* pool);
  Ethdev(const Ethdev&) = delete;
  Ethdev& operator=(const Ethdev&) = delete;
  // Closes the device, which gives back every buffer that it holds.
  ~Ethdev();

  [[nodiscard]] std::uint16_t id() const { return id_; }
  [[nodiscard]] const DriverTraits& traits() const { return traits_; }
  [[nodiscard]] std::size_t mtu() const { return mtu_; }
  [[nodiscard]] std::size_t largest_frame() const { return largest_frame_; }
  [[nodiscard]] std::size_t most_segments() const { return most_segments_; }
  [[nodiscard]] bool link_is_up() const;

 private:
  void start_with_best_mtu(const Settings& settings, rte_mempool* pool);
  void start(const Settings& settings, const rte_eth_dev_info& info, std::uint16_t mtu,
             rte_mempool* pool);
  void receive_everything(const Settings& settings) const;

  DriverTraits traits_;

  std::uint16_t id_ = 0;
  std::size_t mtu_ = 0;
  std::size_t largest_frame_ = 0;
  std::size_t most_segments_ = 1;
};

}  // namespace ringpipe
