// Puts a flow's ClientHello together from TCP segments or QUIC Initials, in any order and with
// repeats. When no buffer is free, the oldest hello makes way, so one that never ends holds nothing
// up.
#pragma once

#include "stages/base/counter.hpp"
#include "stages/flows/arrival.hpp"
#include "stages/flows/client_hello.hpp"
#include "stages/flows/flow_entry.hpp"
#include "stages/flows/quic_initial.hpp"
#include "stages/flows/reuse_order.hpp"

namespace ringpipe {

class HelloCollector {
 public:
  // STARTTLS and HTTP's CONNECT come before it.
  static constexpr std::uint8_t looks_per_flow = 16;
  // Those for a guess, that a segment has overtaken a hello's start, are kept apart.
  static constexpr std::uint16_t sure_buffers = 1024, guess_buffers = 256;
  static constexpr Time time_per_decryption = 20 * microsecond;

  static std::size_t bytes();

  // If `live`, decryption is rationed.
  explicit HelloCollector(bool live) : live_(live) {
    if (live) buffers_.touch_all();
  }

  // Each takes a payload of a flow that has looks left. It ends them, and returns the name, once a
  // hello is whole or its rest will not come. A name lasts until the next call.
  std::string_view add_tcp(FlowEntry& flow, bool from_dst, const Arrival& arrival, Bytes payload);
  std::string_view add_udp(FlowEntry& flow, Bytes datagram, Time now);
  // The same for a part of the UDP payload of the fragmented datagram `id`.
  std::string_view add_udp_fragment(FlowEntry& flow, std::uint32_t id, std::uint32_t offset,
                                    Bytes part, Time now);
  // For a flow that ends with looks left: the name in as much of its hello as has come.
  std::string_view finish(FlowEntry& flow);

  // Whether a client has begun a connection with this packet, whose keys then derive from its id.
  bool opens_connection(const quic::Initial& initial, Time now);

  // Hellos that were given up for lack of a buffer or of time.
  [[nodiscard]] std::uint64_t abandoned() const { return abandoned_.get(); }

 private:
  static constexpr std::uint16_t datagram_buffers = 16;
  static constexpr std::uint16_t first_guess = 1 + sure_buffers;
  static constexpr std::uint16_t first_datagram = first_guess + guess_buffers;

  // A window on a stream. A byte lies at its position modulo the size.
  struct Buffer {  // NOLINT(*-member-init): it starts as zeros
    const FlowEntry* flow;
    bool from_dst;
    bool has_start;
    std::uint32_t start;  // of the hello; until that is known, of the window
    std::size_t length;   // without a gap, from the start
    std::size_t needed;
    std::uint64_t number;  // that the next QUIC packet is expected to have, or a datagram's IP id
    quic::Keys keys;
    std::array<std::uint64_t, longest_hello / 64> present;
    HelloBytes bytes;

    void reset(const FlowEntry& its_flow, bool is_from_dst, std::uint32_t its_start);
    void add(std::uint32_t position, Bytes part);
    std::size_t measure();
  };

  Buffer* buffer_of(FlowEntry& flow);
  Buffer& take_buffer(FlowEntry& flow, bool is_sure, bool from_dst, std::uint32_t start);
  void release(FlowEntry& flow);
  void keep_in_case(FlowEntry& flow, bool from_dst, std::uint32_t sequence, Bytes payload);
  Hello read(Buffer& buffer, bool even_in_part);
  std::string_view conclude(FlowEntry& flow, const Hello& hello, bool is_all_there_is = false);
  std::string_view read_cut_initial(FlowEntry& flow, const quic::Initial& initial);
  bool may_decrypt(Time now);

  bool live_;
  ZeroedArray<Buffer> buffers_{first_datagram + datagram_buffers};
  ReuseOrder sure_{1, sure_buffers}, guesses_{first_guess, guess_buffers};
  ReuseOrder datagrams_{first_datagram, datagram_buffers};
  Time decrypted_until_ = 0;
  Counter abandoned_;
  HelloBytes stream_{}, message_{};
};

}  // namespace ringpipe
