// Linux packet sockets that keep a frame's checksum and segmentation state.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include <linux/if_packet.h>

#include "stages/base/descriptor.hpp"
#include "stages/packet/bytes.hpp"

namespace ringpipe {

// struct virtio_net_hdr, whose own header is not valid C++.
struct VirtioHeader {
  static constexpr std::uint8_t needs_checksum = 1;

  std::uint8_t flags = 0;
  std::uint8_t gso_type = 0;
  std::uint16_t header_size = 0;
  std::uint16_t gso_size = 0;
  std::uint16_t checksum_start = 0;
  std::uint16_t checksum_offset = 0;
};

struct InterfaceState {
  int index = 0;  // 0 if there is no such interface
  bool running = false;
  bool loopback = false;
  bool has_ethernet_header = true;
  std::size_t mtu = 0;
};

InterfaceState query_interface(int any_socket, const std::string& name);

// Receives nothing. `mark`, unless 0, is put on what it sends. Throws std::runtime_error.
Descriptor open_packet_socket(const std::string& interface, std::uint32_t mark);

// A socket and its memory-mapped ring. Every slot holds a 64 KB super-frame: the kernel's other
// way to pass one, the socket's queue, holds only a few unless the process has CAP_NET_ADMIN.
class ReceiveRing {
 public:
  struct Settings {
    std::string interface;
    std::size_t slots = 2048;
    bool promiscuous = true;
    bool outgoing = false;
  };

  ReceiveRing(const Settings& settings, int interface_index);
  ReceiveRing(const ReceiveRing&) = delete;
  ReceiveRing& operator=(const ReceiveRing&) = delete;
  ~ReceiveRing();

  // Shares the interface's flows with the others of `group`, or starts a group. Returns it.
  std::optional<int> join(std::optional<int> group);
  // Until this call it takes nothing, so no frame is seen twice while a group forms.
  void accept(bool outgoing, std::uint32_t ignored_mark);

  // The next frame, or null. It stays the next until `release`.
  [[nodiscard]] const tpacket2_hdr* peek() const;
  void release();
  // The whole of a frame that was too long for its slot, after its VirtioHeader.
  Bytes read_long_frame(std::vector<std::uint8_t>& buffer) const;

  // What the kernel has dropped since the last call.
  std::uint64_t take_drops();
  // A link that goes down leaves an error, which would end every sleep at once.
  void clear_error();
  [[nodiscard]] int descriptor() const { return socket_.get(); }

 private:
  [[nodiscard]] tpacket2_hdr* slot() const;

  Descriptor socket_;
  std::uint8_t* ring_ = nullptr;
  std::size_t blocks_;
  std::size_t next_ = 0;
};

}  // namespace ringpipe
