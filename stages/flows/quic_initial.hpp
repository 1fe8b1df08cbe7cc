// Opens a client's Initial packets in QUIC 1 and 2 (RFCs 9001 and 9369). Their keys are no secret:
// they derive from the connection id that the client first chose for the server.
#pragma once

#include <array>
#include <optional>

#include "stages/flows/byte_reader.hpp"

namespace ringpipe::quic {

inline constexpr std::uint8_t long_header = 0x80;  // a bit of a packet's first byte
inline constexpr std::uint32_t version_1 = 1, version_2 = 0x6b3343cf;

struct Initial {
  bool is_version_2;
  bool has_token;
  bool is_whole;  // otherwise `packet` is only its start
  Bytes destination_id;
  Bytes packet;
  std::size_t number_offset;  // where the protected part starts
};

struct Plaintext {
  std::uint64_t packet_number;
  Bytes frames;
};

struct Keys {
  std::array<std::uint8_t, 16> payload, header;
  std::array<std::uint8_t, 12> nonce;
};

struct CryptoFrame {
  std::uint64_t offset;
  Bytes bytes;
};

// A quick test, which nearly all other datagrams fail.
inline bool may_be_initial(Bytes datagram) {
  const std::uint32_t version = datagram.size() > 5 ? load_be32(&datagram[1]) : 0;
  return version == version_1 || version == version_2;
}
// Of a long header in any version that is in use, the drafts and Google's and Meta's included.
std::optional<Bytes> destination_id(Bytes datagram);
// Never 0.
std::uint32_t hash_id(Bytes id);

// The packet that a datagram starts with, if it is an Initial.
std::optional<Initial> find_initial(Bytes datagram);
Keys client_keys(const Initial& initial);
// Its frames are put in `room`. None if the keys are wrong, which only a whole packet can show.
// A packet has only the low bytes of its number; the rest is that nearest to `expected_number`.
std::optional<Plaintext> decrypt(const Initial& initial, const Keys& keys, MutableBytes room,
                                 std::uint64_t expected_number = 0);
// Passes over the other frames that an Initial may hold. One that is cut short gives what is there.
std::optional<CryptoFrame> next_crypto_frame(ByteReader& frames);

}  // namespace ringpipe::quic
