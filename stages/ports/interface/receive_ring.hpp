// One receive queue of a Linux interface: a TPACKET_V3 ring, read without waiting for its blocks.
//
// V3 packs frames of any size into blocks, and survives a GSO type that the virtio header cannot
// describe, which stops a V2 ring for good. But it hands a block over only when it is full or its
// timer fires. A short timer would still delay every packet, and waste the ring on nearly empty
// blocks while the reader is held up. So the timer is long, finished frames are read out of the
// block that is still open, and a second socket, the doorbell, wakes the reader.
#pragma once

#include <net/if_arp.h>

#include <mutex>

#include <linux/if_packet.h>

#include "stages/base/counter.hpp"
#include "stages/ports/interface/packet_socket.hpp"

namespace ringpipe {

class ReceiveRing {
 public:
  static constexpr std::size_t block_size = std::size_t{1} << 20;

  struct Settings {
    std::string interface;
    std::size_t blocks = 32;
    bool promiscuous = true;
    bool incoming = true;
    bool outgoing = false;
  };
  struct Frame {
    const tpacket3_hdr* header = nullptr;  // null if there is none
    sockaddr_ll source{};

    [[nodiscard]] Bytes bytes() const {
      return {reinterpret_cast<const std::uint8_t*>(header) + header->tp_mac, header->tp_snaplen};
    }
    [[nodiscard]] Bytes from_network() const {
      return bytes().subspan(
          std::min<std::size_t>(header->tp_net - header->tp_mac, bytes().size()));
    }
    [[nodiscard]] bool has_ethernet_header() const {
      return source.sll_hatype == ARPHRD_ETHER || source.sll_hatype == ARPHRD_LOOPBACK;
    }
    [[nodiscard]] bool is_outgoing() const { return source.sll_pkttype == PACKET_OUTGOING; }
    [[nodiscard]] VirtioHeader offload() const {
      return load<VirtioHeader>(bytes().data() - sizeof(VirtioHeader));
    }
    [[nodiscard]] Time time() const { return header->tp_sec * second + header->tp_nsec; }
  };
  struct FanoutGroups {
    std::optional<int> frames, doorbells;
  };
  // Since the ring was opened.
  struct Totals {
    std::uint64_t stored = 0;   // by the kernel
    std::uint64_t dropped = 0;  // by the kernel
    std::uint64_t holes = 0;    // of those, the ones whose offload state it could not describe
    std::uint64_t read = 0;
    std::uint64_t empty_looks = 0;  // times that the reader found nothing
  };

  // How many blocks hold `count` frames, even if each is a 64 KB GSO super-frame.
  static std::size_t blocks_for(std::size_t count);

  // This part is for the control thread, and throws std::runtime_error.
  ReceiveRing(const Settings& settings, int interface_index);
  void join(FanoutGroups& groups) const;
  // It takes nothing until `start`, so that no frame is seen twice while a fanout group forms. A
  // further call changes the selection.
  void start(const FrameSelection& selection) const;
  void stop() const;
  [[nodiscard]] std::size_t blocks() const { return blocks_; }
  [[nodiscard]] int bound_index() const { return frames_.bound_index(); }
  Totals totals();
  // A link that goes down leaves an error, which would end every sleep at once.
  void clear_errors() const;

  // The rest is for one lcore. A frame of a closed block, or one that the last look found. It lasts
  // until the next call.
  Frame next();
  // When `next` has none. It may cost a system call.
  void look_into_open_block();
  // After a look: whether the kernel has begun an entry that `next` does not give yet.
  [[nodiscard]] bool has_unfinished() const;
  // Frames and holes that wait now.
  [[nodiscard]] std::size_t unread() const;
  // Makes the doorbell's descriptor readable at the next frame. False if one waits already.
  [[nodiscard]] bool arm_doorbell() const;
  [[nodiscard]] int doorbell_descriptor() const { return doorbell_.get(); }
  // Readable when a block is full.
  [[nodiscard]] int block_descriptor() const { return frames_.get(); }

 private:
  [[nodiscard]] tpacket_hdr_v1& block(std::size_t index) const;
  [[nodiscard]] tpacket3_hdr& entry_at(std::size_t offset) const;
  bool find_in_closed_blocks();
  void mark_ready(std::uint32_t count, bool unfilled_are_holes);
  [[nodiscard]] std::size_t count_unfilled(std::size_t reserved) const;
  void collect_statistics();

  // The kernel serves the socket that was made last first, so a frame is there before its ring.
  PacketSocket doorbell_;
  PacketSocket frames_;
  std::size_t blocks_;

  std::size_t block_ = 0;
  std::size_t offset_ = 0;   // of the next entry, from the block's first
  std::uint32_t taken_ = 0;  // entries of this block
  std::uint32_t ready_ = 0;  // entries of this block that the kernel has finished with
  Counter read_, holes_, empty_looks_;

  // Reading the kernel's statistics resets them. The lcore only ever tries this lock.
  alignas(128) std::mutex statistics_mutex_;
  std::uint64_t stored_ = 0;
  std::uint64_t dropped_ = 0;
};

}  // namespace ringpipe
