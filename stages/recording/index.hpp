// The index of one slice of a capture: its flows, and where their packets are. docs/recording.md
// has the format. It is only a cache, so its reader trusts nothing in it.
#pragma once

#include <functional>
#include <stdexcept>
#include <vector>

#include "stages/base/descriptor.hpp"
#include "stages/packet/community_id.hpp"
#include "stages/recording/note.hpp"

namespace ringpipe::recording {

// As much of a flow as lies in one slice.
struct IndexedFlow {
  FlowKey key{};  // as the flow table has it
  Time first = 0, last = 0;
  std::uint64_t packets = 0, bytes = 0;
  std::string server_name{};
  std::string src_name{}, dst_name{};
  std::optional<std::uint8_t> cut{};  // why a rule dropped packets of it, at `last`
  bool opens = false;                 // it has its connection's first SYN
  // Its packets are also another flow's, as an ICMP error is, so it is found but not listed.
  bool is_alias = false;
  // Where an Index has its packets' offsets.
  std::uint32_t block = 0, postings_begin = 0, postings_size = 0;

  // The second is Suricata's, which differs only for ESP.
  [[nodiscard]] std::array<std::optional<CommunityId>, 2> ids() const;
};

// The same for both directions of a flow, and ordered, for maps.
struct Conversation {
  explicit Conversation(const FlowKey& flow) : key(flow.is_descending() ? flow.reversed() : flow) {}
  bool operator<(const Conversation& other) const {
    return std::memcmp(&key, &other.key, sizeof key) < 0;
  }

  FlowKey key;
};

// By this an index knows that its capture has not been replaced.
struct Fingerprint {
  std::uint64_t size = 0;  // of the file's start that it covers, before any decompression
  std::uint64_t hash = 0;  // of the first and the last of those bytes

  bool operator==(const Fingerprint&) const = default;
};

struct Slice {
  std::uint64_t begin = 0, end = 0;  // in the capture, after decompression
  Time first = never, last = 0;      // of its packets and notes
  std::uint64_t packets = 0;
  std::uint64_t last_stretch = 0;  // where a packet begins some way before the end
  Fingerprint fingerprint{};
};

struct IndexContents {
  struct Posting {
    std::uint32_t flow, offset;  // the second from the slice's begin
  };

  Slice slice{};
  std::vector<IndexedFlow> flows{};
  std::vector<Posting> postings{};
  std::vector<std::uint64_t>
      landmarks{};  // from the capture's start; see pcap::Reader::descriptions
  std::vector<Loss> losses{};
};

std::vector<std::uint8_t> encode_index(const IndexContents& contents);

struct DamagedIndex : std::runtime_error {
  using std::runtime_error::runtime_error;
};

// It reads only what it is asked for. Every call throws DamagedIndex.
class Index {
 public:
  using Visit = std::function<void(IndexedFlow&)>;

  // The fuzzer turns this off, or none of its changes would reach the parts behind a seal.
  static inline bool checks_seals = true;

  explicit Index(Descriptor file);
  explicit Index(std::vector<std::uint8_t> bytes);

  [[nodiscard]] const Slice& slice() const { return header_.slice; }
  std::vector<std::uint64_t> landmarks();
  std::vector<Loss> losses();

  // False only if no flow has it.
  bool may_have(const config::Address& address);
  void each_flow(const Visit& visit);
  // It may also visit a few others.
  void each_flow_with(const CommunityId& id, const Visit& visit);
  void each_offset(const IndexedFlow& flow, const std::function<void(std::uint64_t)>& visit);
  // Reads all of it.
  void verify();

 private:
  friend std::vector<std::uint8_t> encode_index(const IndexContents& contents);

  struct Header {
    std::array<char, 8> magic{};
    std::uint32_t version = 0, blocks = 0, filter_lines = 0, landmarks = 0, losses = 0, size = 0;
    Slice slice{};
  };
  struct Block {
    std::uint32_t first_id, flows_at, postings_at;
  };

  void read_header();
  // The bytes last until the next call.
  Bytes read(std::size_t at, std::size_t size);
  Bytes read_sealed(std::size_t at, std::size_t end);
  [[nodiscard]] std::size_t landmarks_at() const;
  [[nodiscard]] std::size_t losses_at() const;
  [[nodiscard]] std::size_t filter_at() const;
  void read_block(std::size_t number, std::optional<std::uint32_t> id, const Visit& visit);

  Descriptor file_;
  std::vector<std::uint8_t> buffer_;  // all of it, if there is no file
  std::size_t buffer_at_ = 0, size_ = 0;
  Header header_;
  std::vector<Block> blocks_;  // and one more, for where the last ends
  std::optional<std::uint32_t> cached_block_;
  std::vector<std::uint8_t> cached_postings_;
};

}  // namespace ringpipe::recording
