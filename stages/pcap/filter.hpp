// An expression in tcpdump's language. libpcap compiles and runs it: DPDK's own converter gives
// wrong answers.
#pragma once

#include <string>
#include <vector>

#include "stages/packet/bytes.hpp"

namespace ringpipe {

class Filter {
 public:
  // Throws std::invalid_argument with libpcap's message.
  explicit Filter(const std::string& expression);

  [[nodiscard]] bool accepts(Bytes packet, std::size_t wire_length) const;

  // False only if it gives a GSO super-frame and each of its segments the same answer.
  [[nodiscard]] bool tells_segments_apart() const { return tells_segments_apart_; }

 private:
  bool tells_segments_apart_;
  std::vector<std::uint64_t> instructions_;  // struct bpf_insn, whose header clashes with Linux's
};

}  // namespace ringpipe
