// `reassemble: true`: joins the IP fragments of tunnel packets. Those of ordinary traffic are
// evidence, and pass as they are. No packet is ever lost here.
#pragma once

#include "stages/base/counter.hpp"
#include "stages/packet/network_id.hpp"
#include "stages/packet/packet.hpp"

namespace ringpipe {

class Reassembler {
 public:
  static constexpr Time longest_wait = 100 * millisecond;
  static constexpr std::size_t most_datagrams = 1024;
  static constexpr std::size_t most_pieces = 64;  // of one datagram
  static constexpr std::size_t most_buffers = 2048;

  // What became of a fragment that may have been a tunnel's.
  enum class Result : std::uint8_t { joined, timeout, overlap, table_full };
  static constexpr std::array<std::string_view, 4> result_names{"joined", "timeout", "overlap",
                                                                "table_full"};

  // The packet carries its headers.
  struct Output {
    Packet* packet;
    bool is_spent;  // its bytes are in a joined packet, so the caller drops it as `reassembled`
  };

  Reassembler();

  // False for a packet that is no piece of a tunnel's, which the caller keeps. Call it only once
  // `next` has run dry.
  bool add(Packet* packet, const Headers& headers);
  // Gives up on the datagrams whose wait is over at `now`, and on all at `never`.
  void expire(Time now);
  std::optional<Output> next();

  [[nodiscard]] bool has_output() const { return taken_ != output_.size(); }
  [[nodiscard]] bool is_waiting() const { return buffers_ != 0; }
  [[nodiscard]] std::uint64_t count(std::size_t result) const { return results_[result].get(); }

 private:
  struct Key {
    config::Address src, dst;
    std::uint32_t id;
    std::uint16_t port;
    NetworkId network;

    bool operator==(const Key&) const = default;
  };
  struct Piece {
    Packet* packet;
    std::uint32_t offset, length;  // in the datagram's payload
    std::uint32_t start;           // of those bytes in the packet
  };
  struct Datagram {
    enum class State : std::uint8_t { unused, collecting, passing };

    Key key{};
    Time first_seen = 0;
    State state = State::unused;
    std::optional<Result> passing_as{};  // none for ordinary traffic
    std::uint32_t bytes = 0;
    std::uint32_t length = 0;  // known once the last piece has come
    std::uint32_t count = 0;
    Datagram* next_in_bucket = nullptr;
    std::array<Piece, most_pieces> pieces{};
  };

  Datagram*& bucket_of(const Key& key);
  Datagram& find_or_start(const Key& key, Time now);
  void collect(Datagram& datagram, const Piece& piece, bool is_last);
  bool is_copy(const Piece& piece, const Piece& known);
  Packet* join(const Datagram& datagram);
  void release(Datagram& datagram, std::optional<Result> result);
  void forget(Datagram& datagram);
  void forget_oldest(Result result);

  // In order of arrival, from `oldest_` to `newest_`.
  std::vector<Datagram> datagrams_{most_datagrams};
  std::size_t oldest_ = 0, newest_ = 0;
  std::vector<Datagram*> buckets_;
  std::uint64_t seed_;
  std::size_t buffers_ = 0;
  std::vector<Output> output_;
  std::size_t taken_ = 0;
  std::array<Counter, result_names.size()> results_;
  Linearizer linearizer_;
  std::vector<std::uint8_t> joined_;
};

}  // namespace ringpipe
