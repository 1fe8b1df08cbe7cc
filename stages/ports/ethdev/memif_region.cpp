#include "stages/ports/ethdev/memif_region.hpp"

#include <fstream>
#include <set>

#include <sys/mman.h>

namespace ringpipe {
namespace {

constexpr std::uint32_t ring_cookie = 0x3e31f20;
constexpr std::size_t most_slots = std::size_t{1} << 14;

// The client moves `head` and the server `tail`, whichever way the packets go.
struct RingHeader {
  alignas(64) std::uint32_t cookie;
  std::uint16_t flags;
  std::uint16_t head;
  alignas(64) std::uint16_t tail;
};

struct Slot {
  static constexpr std::uint16_t packet_goes_on = 1;

  std::uint16_t flags, region;
  std::uint32_t length, offset, metadata;
};

std::set<const void*>& claimed() {
  static std::set<const void*> addresses;
  return addresses;
}

}  // namespace

std::unique_ptr<MemifRegion> MemifRegion::claim(bool is_server, unsigned queues) {
  std::ifstream mappings{"/proc/self/maps"};
  for (std::string line; std::getline(mappings, line);) {
    if (line.find("memfd:memif") == std::string::npos) continue;
    std::size_t dash = 0;
    const std::uintptr_t begin = std::stoull(line, &dash, 16);
    const std::uintptr_t end = std::stoull(line.substr(dash + 1), nullptr, 16);
    auto* const address = reinterpret_cast<std::uint8_t*>(begin);
    if (claimed().contains(address)) continue;
    std::unique_ptr<MemifRegion> region{new MemifRegion{address, end - begin, is_server}};
    if (region->find_rings(queues)) return region;
  }
  return nullptr;
}

MemifRegion::MemifRegion(std::uint8_t* original, std::size_t size, bool is_server)
    : original_(original), is_server_(is_server) {
  // With an old size of 0, this maps the same shared pages again.
  void* const copy = mremap(original, 0, size, MREMAP_MAYMOVE);
  if (copy != MAP_FAILED) memory_ = {static_cast<std::uint8_t*>(copy), size};
  claimed().insert({original_, memory_.data()});
}

MemifRegion::~MemifRegion() {
  claimed().erase(original_);
  claimed().erase(memory_.data());
  if (!memory_.empty()) munmap(memory_.data(), memory_.size());
}

// Rings of one size follow each other: first those towards the server, then as many from it.
bool MemifRegion::find_rings(unsigned queues) {
  const auto ring_size = [this] { return sizeof(RingHeader) + slots_ * sizeof(Slot); };
  const auto is_ring = [&](std::size_t index) {
    return (index + 1) * ring_size() <= memory_.size() &&
           load<std::uint32_t>(&memory_[index * ring_size()]) == ring_cookie;
  };
  for (slots_ = 2; slots_ <= most_slots; slots_ *= 2) {
    if (!is_ring(0) || !is_ring(1) || !is_ring(2 * queues - 1) || is_ring(2 * queues)) continue;
    for (std::size_t queue = 0; queue < queues; ++queue)
      transmit_rings_.push_back(&memory_[((is_server_ ? queues : 0) + queue) * ring_size()]);
    return true;
  }
  return false;
}

Port::Stats MemifRegion::unread() const {
  Port::Stats unread;
  for (std::uint8_t* const ring : transmit_rings_) {
    auto& header = *reinterpret_cast<RingHeader*>(ring);
    const std::uint16_t head = std::atomic_ref{header.head}.load(std::memory_order_acquire);
    const std::uint16_t tail = std::atomic_ref{header.tail}.load(std::memory_order_acquire);
    // A client that receives keeps `head` a whole ring ahead of what it has read, once it has
    // begun.
    const std::uint16_t read = !is_server_ ? tail : (head == 0 && tail == 0 ? 0 : head - slots_);
    const std::uint16_t waiting = (is_server_ ? tail : head) - read;
    for (std::size_t i = 0; i < waiting && waiting <= slots_; ++i) {
      const auto slot = load<Slot>(ring + sizeof header + (read + i) % slots_ * sizeof(Slot));
      unread.packets += (slot.flags & Slot::packet_goes_on) == 0 ? 1 : 0;
      unread.bytes += slot.length;
    }
  }
  return unread;
}

}  // namespace ringpipe
