// The rings that a memif device shares with its peer. The driver cannot say how much of what it was
// given the peer has read, and what is unread when it disconnects is lost. The rings' layout is
// part of the memif protocol, so they are looked at directly.
#pragma once

#include <memory>
#include <vector>

#include "stages/packet/bytes.hpp"
#include "stages/ports/port.hpp"

namespace ringpipe {

class MemifRegion {
 public:
  // For a device that has just connected: a region of this process that no other has claimed. Null
  // if there is none with the usual layout.
  static std::unique_ptr<MemifRegion> claim(bool is_server, unsigned queues);

  MemifRegion(const MemifRegion&) = delete;
  MemifRegion& operator=(const MemifRegion&) = delete;
  ~MemifRegion();

  // Sent from this side. It can still be read after the peer has left.
  [[nodiscard]] Port::Stats unread() const;

 private:
  MemifRegion(std::uint8_t* original, std::size_t size, bool is_server);
  bool find_rings(unsigned queues);

  std::uint8_t* original_;
  MutableBytes memory_;  // a second mapping, since the driver unmaps its own at a disconnect
  bool is_server_;
  std::size_t slots_ = 0;
  std::vector<std::uint8_t*> transmit_rings_;
};

}  // namespace ringpipe
