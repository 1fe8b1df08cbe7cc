// What pcapng files hold beside their packets, on its way from a run's readers to its writers. Any
// thread may call it. Only packets that a file has annotated come here, so no live packet meets its
// lock. A live packet's interface has no more than its name in `interface_names`.
#pragma once

#include <cstring>
#include <deque>
#include <map>
#include <mutex>
#include <set>
#include <string>
#include <vector>

#include "stages/packet/bytes.hpp"

namespace ringpipe::pcap {

class Annotations {
 public:
  enum class Kind { secrets, names, comments, interface_names, directions };
  using Encoded = std::vector<std::uint8_t>;  // as ringpipe writes it: little-endian

  // Of the blocks, and again of the comments that may still be in flight.
  static constexpr std::size_t most_bytes = std::size_t{64} << 20;
  static constexpr std::size_t most_bytes_of_a_packet = std::size_t{64} << 10;

  Annotations() = default;
  Annotations(const Annotations&) = delete;
  Annotations& operator=(const Annotations&) = delete;
  ~Annotations();

  // For readers. Each takes options or a block, and the first two return a number from 1.
  std::uint32_t add_interface(Encoded options);
  std::uint32_t add_comments(Encoded options);
  void add_block(Kind kind, Encoded block);
  void add_file_comments(const Encoded& options);
  void note(Kind kind);
  // For what is past a limit, or cannot be carried over.
  void note_lost(Kind kind);

  // Returns an interface's pcapng options, for a writer to repeat. Empty if it has no name.
  Encoded interface(std::uint32_t number) const;
  // Appends them, or notes that they are lost.
  void append_comments(std::uint32_t number, Encoded& options);
  Encoded file_comments() const;
  // Appends the blocks from `next` on, and moves it past them.
  void append_blocks(std::size_t& next, Encoded& blocks) const;

  [[nodiscard]] bool has_seen(Kind kind) const {
    const std::scoped_lock lock{mutex_};
    return seen_.contains(kind);
  }
  // In words: what an output lacks of all that was read. Empty if nothing.
  std::string lost(bool output_is_pcapng) const;

 private:
  // Not vector's own order, over which GCC 12 warns falsely of an over-read.
  struct ByContent {
    bool operator()(const Encoded& a, const Encoded& b) const {
      return a.size() != b.size() ? a.size() < b.size()
                                  : !a.empty() && std::memcmp(a.data(), b.data(), a.size()) < 0;
    }
  };

  bool afford(Kind kind, std::size_t bytes);

  mutable std::mutex mutex_;
  std::set<Kind> seen_, lost_;
  std::size_t bytes_ = 0;
  std::map<Encoded, std::uint32_t, ByContent> interface_numbers_;
  std::map<std::uint32_t, const Encoded*> interfaces_;
  // A file that loops, or each file of an archive, repeats them.
  std::set<Encoded, ByContent> known_blocks_;
  std::vector<const Encoded*> blocks_;
  Encoded file_comments_;
  std::deque<Encoded> comments_;
  std::uint32_t first_comment_ = 1;
  std::size_t comment_bytes_ = 0;
};

}  // namespace ringpipe::pcap
