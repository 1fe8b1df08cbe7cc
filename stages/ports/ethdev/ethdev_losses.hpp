// What a DPDK device lost before ringpipe read it. Drivers report that in different places.
#pragma once

#include <cstdint>
#include <set>
#include <vector>

namespace ringpipe {

class EthdevLosses {
 public:
  struct Counts {
    std::uint64_t missed = 0;  // for want of room
    std::uint64_t errors = 0;  // bad CRC or length
  };

  // The process's AF_XDP sockets.
  static std::set<int> xdp_sockets();

  // For a device that has just started, before which there were `earlier_xdp_sockets`.
  EthdevLosses(std::uint16_t device, const std::set<int>& earlier_xdp_sockets);

  [[nodiscard]] Counts read() const;

 private:
  [[nodiscard]] std::uint64_t kernel_drops() const;

  std::uint16_t device_;
  std::vector<std::uint64_t> overflow_statistics_;  // ids
  std::vector<int> xdp_sockets_;
  unsigned tap_index_ = 0;
  std::uint64_t earlier_kernel_drops_ = 0;
};

}  // namespace ringpipe
