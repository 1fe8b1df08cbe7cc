// Keeps the frames of interfaces that may turn out to be watched, until that is known.
#pragma once

#include <memory>
#include <vector>

#include "stages/ports/interface/sighting.hpp"
#include "stages/ports/interface/watch_table.hpp"

namespace ringpipe {

class HeldFrames {
 public:
  static constexpr std::size_t capacity = std::size_t{16} << 20;

  // A frame that has been held. `twin` is another interface that has shown the same packet, or 0.
  struct Released {
    ReceiveRing::Frame frame;
    int twin = 0;
  };

  explicit HeldFrames(WatchChannel& channel);

  void add(const ReceiveRing::Frame& frame, const Sighting& seen, int twin);
  // The packet, which is held as it came in on `origin`, has now gone out.
  void note_twin(const Sighting& outgoing, int origin);

  // Starts a pass over the frames, which `next` must finish before any other call.
  void begin_pass() { is_passing_ = !holders_.empty(); }
  [[nodiscard]] bool is_passing() const { return is_passing_; }
  // The next frame of an interface that is now read, which lasts until the next call. Those of
  // refused ones are thrown away. No frame ends the pass.
  Released next(const WatchTable& table);
  [[nodiscard]] bool empty() const { return holders_.empty(); }

 private:
  // The kernel's entry follows it.
  struct alignas(16) Entry {
    sockaddr_ll source;
    std::uint32_t size;
    int twin;
    std::uint64_t packet;
  };
  struct Holder {
    int interface = 0;
    Time since = 0;
    std::size_t bytes = 0;
    std::uint64_t overflow = 0;
    Time overflowed_at = never;
    std::size_t senders = 0;
    std::array<config::Address, 8> addresses{};
  };

  [[nodiscard]] Entry& entry_at(std::size_t offset) const;
  Holder* holder_of(int interface);
  void tell_of_sender(Holder& holder, const config::Prefix& address);
  [[nodiscard]] static WatchTable::Fate fate_of(const Holder& holder, const WatchTable& table);
  void end_pass(const WatchTable& table);

  WatchChannel& channel_;
  std::unique_ptr<std::array<Entry, capacity / sizeof(Entry)>> memory_;
  std::vector<Holder> holders_;
  std::size_t used_ = 0, passed_ = 0, kept_ = 0;  // in bytes
  std::array<std::uint32_t, 64> latest_{};        // the offsets of the last entries
  std::size_t added_ = 0;
  bool is_passing_ = false;
};

}  // namespace ringpipe
