// Opens a client's Initial packets in QUIC 1 and 2 (RFCs 9001 and 9369). Their keys are no secret:
// they derive from the connection id that the client first chose for the server.
#pragma once

#include <array>
#include <optional>

#include "stages/flows/byte_reader.hpp"

namespace ringpipe::quic {

struct Initial {
  bool is_version_2;
  Bytes destination_id;
  Bytes packet;
  std::size_t number_offset;  // where the protected part starts
};

struct Keys {
  std::array<std::uint8_t, 16> payload, header;
  std::array<std::uint8_t, 12> nonce;
};

struct CryptoFrame {
  std::uint64_t offset;
  Bytes bytes;
};

// The packet that a datagram starts with, if it is an Initial.
std::optional<Initial> find_initial(Bytes datagram);
Keys client_keys(const Initial& initial);
// Its frames, which are put in `room`. None unless the keys are right.
std::optional<Bytes> decrypt(const Initial& initial, const Keys& keys, MutableBytes room);
// Passes over the other frames that an Initial may hold.
std::optional<CryptoFrame> next_crypto_frame(ByteReader& frames);

}  // namespace ringpipe::quic
