// Remembers the datagrams whose first fragment had all their headers. Only then is a later fragment
// known to be payload, and not the rest of a tunnel's header. One that is forgotten is cut.
#pragma once

#include <optional>
#include <vector>

#include "stages/anonymize/frame_editor.hpp"

namespace ringpipe::anonymize {

class FragmentMemory {
 public:
  // The sums of the anonymized addresses stand for them.
  struct Datagram {
    Sum src = 0, dst = 0;
    std::uint32_t id = 0;

    bool operator==(const Datagram&) const = default;
  };

  // Offsets in the datagram. What follows `to` is a tunnel's trailer.
  struct Payload {
    std::size_t from = unknown, to = unknown;
  };
  static constexpr std::size_t unknown = ~std::size_t{0};

  void count_packet() { ++packets_; }
  void forget(const Datagram& datagram) { entry_of(datagram) = {}; }
  // `size` is that of the first fragment's part.
  void note_first(const Datagram& datagram, Payload payload, std::size_t size) {
    entry_of(datagram) = {datagram, payload, packets_, size};
  }
  // Its id may be used again, so a datagram is forgotten once it is whole, or after a while.
  std::optional<Payload> take_later(const Datagram& datagram, std::size_t offset, std::size_t size,
                                    bool is_last) {
    constexpr std::uint64_t most_packets_between = 8192;
    Entry& entry = entry_of(datagram);
    if (entry.datagram != datagram || offset < entry.payload.from ||
        packets_ - entry.noted_at > most_packets_between)
      return std::nullopt;
    const Payload payload = entry.payload;
    entry.seen += size;
    if (is_last) entry.size = offset + size;
    if (entry.seen == entry.size) entry = {};
    return payload;
  }

 private:
  struct Entry {
    Datagram datagram{};
    Payload payload{};
    std::uint64_t noted_at = 0;
    std::size_t seen = 0, size = unknown;
  };
  static constexpr std::size_t count = 4093;

  Entry& entry_of(const Datagram& datagram) {
    return entries_[static_cast<std::size_t>(datagram.src * 31 + datagram.dst + datagram.id) %
                    count];
  }

  std::vector<Entry> entries_ = std::vector<Entry>(count);
  std::uint64_t packets_ = 0;
};

}  // namespace ringpipe::anonymize
