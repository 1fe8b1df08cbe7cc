// Remembers the datagrams whose first fragment had all their headers. Only then is a later fragment
// known to be payload, and not the rest of a tunnel's header. One that is forgotten is cut.
#pragma once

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

  void forget(const Datagram& datagram) { entry_of(datagram) = {}; }
  void note_payload(const Datagram& datagram, std::size_t from) {
    entry_of(datagram) = {datagram, from};
  }
  bool is_payload(const Datagram& datagram, std::size_t offset) {
    const Entry& entry = entry_of(datagram);
    return entry.datagram == datagram && offset >= entry.payload_from;
  }

 private:
  struct Entry {
    Datagram datagram{};
    std::size_t payload_from = ~std::size_t{0};
  };
  static constexpr std::size_t count = 4093;

  Entry& entry_of(const Datagram& datagram) {
    return entries_[static_cast<std::size_t>(datagram.src * 31 + datagram.dst + datagram.id) %
                    count];
  }

  std::vector<Entry> entries_ = std::vector<Entry>(count);
};

}  // namespace ringpipe::anonymize
