// Linux packet sockets (AF_PACKET): opening one, and choosing the frames that it receives.
#pragma once

#include <optional>
#include <string>

#include "stages/base/socket.hpp"
#include "stages/packet/bytes.hpp"

namespace ringpipe {

// A frame's GSO and checksum offload state: struct virtio_net_hdr, whose header is not valid C++.
struct VirtioHeader {
  static constexpr std::uint8_t needs_checksum = 1;

  std::uint8_t flags = 0;
  std::uint8_t gso_type = 0;
  std::uint16_t header_size = 0;
  std::uint16_t gso_size = 0;
  std::uint16_t checksum_start = 0;
  std::uint16_t checksum_offset = 0;
};

struct FrameSelection {
  bool incoming = true;
  bool outgoing = false;
  // Loopback shows each frame twice, as it leaves and as it arrives. One of them is taken.
  bool loopback_as_it_leaves = false;
  std::uint32_t ignored_mark = 0;
  std::span<const int> refused_interfaces{};  // their indexes, in order
};

// All calls throw std::runtime_error.
class PacketSocket : public Socket {
 public:
  // It receives nothing yet. The name is for messages.
  explicit PacketSocket(const std::string& interface);
  PacketSocket(const PacketSocket&) = delete;
  PacketSocket& operator=(const PacketSocket&) = delete;
  ~PacketSocket();

  // Puts a VirtioHeader in front of every frame, in both directions.
  void keep_offload_state() const;
  // A memory-mapped receive ring. With TPACKET_V2, each block is one slot.
  void map_ring(int version, std::size_t block_size, std::size_t blocks, Time block_timeout);
  // Index 0 is every interface. Until `select`, frames are still refused.
  void bind_to(int index) const;
  // Shares the interface's flows with the others of fanout `group`, or starts one. Returns it.
  [[nodiscard]] int join(std::optional<int> group) const;
  void select(const FrameSelection& selection, std::uint32_t snap_length) const;
  void select_nothing() const;

  [[nodiscard]] std::uint8_t* ring() const { return ring_.data(); }
  // Negative once its interface has been deleted or moved, even if it has come back.
  [[nodiscard]] int bound_index() const;

 private:
  MutableBytes ring_;
};

}  // namespace ringpipe
