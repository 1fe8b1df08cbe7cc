// Follows one flow's handshake, to tell from when on it carries only what no sensor can read: TLS,
// SSH, QUIC, DTLS, WireGuard or ESP. Whatever is in doubt counts as readable.
//
// Both ends must speak the protocol, each in its own role. So a client cannot hide a flow by
// sending a hello, nor by having a server echo one.
#pragma once

#include <array>

#include "stages/flows/arrival.hpp"
#include "stages/packet/headers.hpp"

namespace ringpipe {

// All zeros is a flow of which nothing is known. A side is 0 for the flow's `src` and 1 for `dst`.
class Encryption {
 public:
  // Each says whether the packet is ciphertext, or an ACK of it, that comes after the handshake.
  // `peer_sequence` is the next sequence number of the other side, or 0 if that is not known.
  bool add_segment(std::size_t side, const Arrival& arrival, Bytes payload,
                   std::uint32_t peer_sequence);
  bool add_datagram(std::size_t side, const FlowKey& flow, const Arrival& arrival, Bytes payload);

  // True once the start of each payload is enough to go on with.
  [[nodiscard]] bool is_decided() const {
    return is_past_handshake_ || protocol_ == Protocol::plain;
  }

  // Empty unless both ends have spoken the protocol.
  [[nodiscard]] std::string_view protocol_name() const {
    constexpr std::array<std::string_view, 8> names{"",     "",     "tls",       "ssh",
                                                    "quic", "dtls", "wireguard", "esp"};
    const bool is_tcp = protocol_ == Protocol::tls || protocol_ == Protocol::ssh;
    const bool is_mutual =
        is_past_handshake_ || (is_tcp && std::ranges::count(stage_, Stage::silent) == 0);
    return is_mutual ? names[static_cast<std::size_t>(protocol_)] : "";
  }

 private:
  enum class Protocol : std::uint8_t { unknown, plain, tls, ssh, quic, dtls, wireguard, esp };
  enum class Stage : std::uint8_t {
    silent,   // it has not spoken the protocol
    greeted,  // it has sent its hello or banner
    keyed,    // it has sent TLS's ChangeCipherSpec
    sealed,   // it has sent TLS's application data, or SSH's NEWKEYS
  };
  // In place of a count of header bytes, once a segment that held a record's header was missed.
  static constexpr std::uint8_t out_of_step = 0xff;

  void look_for_greeting(std::size_t side, const Arrival& arrival, Bytes payload,
                         std::uint32_t peer_sequence);
  void follow_records(std::size_t side, const Arrival& arrival, Bytes payload);
  void take_tls_record(std::size_t side, std::uint64_t header);
  void take_ssh_message(std::size_t side, std::uint64_t header);
  void search_for_seal(std::size_t side, Bytes payload);
  [[nodiscard]] bool has_finished_handshake() const;
  void note_opening(std::size_t side, Protocol protocol, std::uint32_t mark);
  void note_esp_in_udp(std::size_t side, Bytes payload);
  [[nodiscard]] bool is_ciphertext(const FlowKey& flow, const Arrival& arrival,
                                   Bytes payload) const;

  // In TCP, where each side's next record starts. In ESP, its last sequence number.
  std::array<std::uint32_t, 2> position_;
  // In TCP, the part of a record's header that an earlier segment held. Otherwise, a field of the
  // side's first packet in which two real ends differ.
  std::array<std::uint32_t, 2> mark_;
  std::array<std::uint8_t, 2> header_bytes_;  // how many `mark_` holds
  std::array<Stage, 2> stage_;
  Protocol protocol_;
  std::uint8_t payloads_;  // before both sides have greeted; after that, from a sealed side
  bool is_past_handshake_ : 1;
  bool server_spoke_first_ : 1;
  std::uint8_t ssh_replies_ : 2;  // a bit for each side that has answered SSH's key exchange
  bool was_ciphertext_ : 1;       // the last datagram's verdict, which its later fragments share
};

// What `cutoff` needs to know of a flow beyond its counts. It is kept only if a rule or the log
// asks.
struct alignas(32) FlowStream {
  // For each side, the TCP sequence number after all that it has sent, or 0 if that is not known.
  std::array<std::uint32_t, 2> next_sequence;
  Encryption encryption;

  // A number far ahead of the last is no part of the connection, so a stray packet moves nothing.
  void advance(std::size_t side, std::uint32_t sequence) {
    constexpr std::uint32_t farthest = 1U << 24;
    std::uint32_t& next = next_sequence[side];
    if (next == 0 || sequence - next <= farthest) next = sequence;
  }
};
static_assert(sizeof(FlowStream) == 32);

}  // namespace ringpipe
