// Recognises a packet that came in on one interface when it goes out on another. A bridge or a
// router may have changed its link header, TTL, class and checksums, or cut it into pieces.
#pragma once

#include "config/address.hpp"
#include "stages/ports/interface/receive_ring.hpp"

namespace ringpipe {

// What is read of a frame while it still lies in the kernel's ring.
struct Sighting {
  Sighting(const ReceiveRing::Frame& frame, std::uint64_t seed);

  config::Prefix src, dst;  // of IP, or ARP's sender; otherwise of no family
  std::uint64_t packet = 0;
  // These two are the same for all pieces of a super-frame, and of a datagram. They are 0 if the
  // packet cannot be such a piece, nor the whole.
  std::uint64_t flow = 0, datagram = 0;
  bool is_super_frame = false, is_fragment = false;
  bool is_ip = false;
  int interface;
  Time time;
};

// The packets that have come in lately.
class Arrivals {
 public:
  void add(const Sighting& incoming);
  // The other interface on which the packet came in, or 0.
  [[nodiscard]] int origin_of(const Sighting& outgoing) const;

 private:
  struct Entry {
    std::uint64_t key = 0;
    std::uint32_t milliseconds = 0;
    int interface = 0;
  };
  using Bucket = std::array<Entry, 4>;  // the newest first

  void add(std::uint64_t key, const Sighting& incoming);
  [[nodiscard]] int find(std::uint64_t key, const Sighting& outgoing) const;

  alignas(64) std::array<Bucket, 4096> buckets_{};
};

}  // namespace ringpipe
