// Puts a flow's ClientHello together from TCP segments or QUIC Initials, in any order and with
// repeats. Buffers are reused in turn, so a hello that never ends holds nothing up.
#pragma once

#include "stages/base/counter.hpp"
#include "stages/flows/client_hello.hpp"
#include "stages/flows/flow_entry.hpp"
#include "stages/flows/quic_initial.hpp"

namespace ringpipe {

class HelloCollector {
 public:
  // STARTTLS and HTTP's CONNECT come before it.
  static constexpr std::uint8_t looks_per_flow = 16;
  // Those for a guess, that a flow's first segment has overtaken a hello's, are kept apart.
  static constexpr std::size_t sure_buffers = 1024, guess_buffers = 256;
  static constexpr Time time_per_decryption = 20 * microsecond;

  static std::size_t bytes();

  // If `live`, decryption is rationed.
  explicit HelloCollector(bool live) : live_(live) {
    if (live) buffers_.touch_all();
  }

  // Each takes a payload of a flow that has looks left, and ends them at a complete hello. It
  // returns that one's name, which lasts until the next call, or else nothing.
  std::string_view add_tcp(FlowEntry& flow, bool from_dst, std::uint32_t sequence, Bytes payload);
  std::string_view add_udp(FlowEntry& flow, Bytes datagram, Time now);

  // Hellos that were given up for lack of a buffer or of time.
  [[nodiscard]] std::uint64_t abandoned() const { return abandoned_.get(); }

 private:
  // A window on a stream. A byte lies at its position modulo the size.
  struct Buffer {  // NOLINT(*-member-init): it starts as zeros
    const FlowEntry* flow;
    bool from_dst;
    bool has_start;
    std::uint32_t start;  // of the hello; until that is known, of the window
    std::size_t length;   // without a gap, from the start
    std::size_t needed;
    quic::Keys keys;
    std::array<std::uint64_t, longest_hello / 64> present;
    HelloBytes bytes;

    void add(std::uint32_t position, Bytes part);
  };

  Buffer* buffer_of(FlowEntry& flow);
  Buffer& take_buffer(FlowEntry& flow, bool is_sure, bool from_dst, std::uint32_t start);
  Hello read(Buffer& buffer, bool in_records);
  static std::string_view conclude(FlowEntry& flow, const Hello& hello);
  bool may_decrypt(Time now);

  bool live_;
  ZeroedArray<Buffer> buffers_{1 + sure_buffers + guess_buffers};
  std::size_t sure_taken_ = 0, guesses_taken_ = 0;
  Time decrypted_until_ = 0;
  Counter abandoned_;
  HelloBytes stream_{}, message_{};
};

}  // namespace ringpipe
