// A flow's receipt: what came, and what the rules did with it.
#pragma once

#include <string>
#include <vector>

#include "stages/base/clock.hpp"
#include "stages/base/drop_reason.hpp"
#include "stages/base/port_names.hpp"
#include "stages/flows/server_names.hpp"
#include "stages/packet/community_id.hpp"
#include "stages/packet/network_id.hpp"

namespace ringpipe {

enum class FlowEnd : std::uint8_t { closed, idle, evicted, shutdown, not_yet };
inline constexpr std::array<std::string_view, 4> flow_end_names{"closed", "idle", "evicted",
                                                                "shutdown"};

// All counts are from the flow's start.
struct FlowRecord {
  FlowKey key{};
  const void* entry = nullptr;  // the same in each record of one flow
  Time first = 0, last = 0;
  std::array<std::uint64_t, 2> packets{}, bytes{};  // from `src`, and from `dst`
  config::PortSet outputs = 0;
  std::array<std::uint64_t, drop_reasons.size()> dropped{};
  std::optional<IcmpKind> icmp{};
  std::uint8_t tcp_flags = 0;
  FlowEnd end = FlowEnd::not_yet;
  NameText name{};
  config::Separation separate{};
  NetworkId network{};
  bool escapes_cutoffs = false;  // the rules in force have passed it by every `cutoff`

  [[nodiscard]] std::uint64_t all_bytes() const { return bytes[0] + bytes[1]; }
};

// Writes the log's lines. A JSON library's trees would take most of a file job's time.
class FlowJson {
 public:
  explicit FlowJson(const PortNames& ports) : ports_(ports) {}

  // One object, without a line end.
  void append(const FlowRecord& record, std::string& text) const;

 private:
  const PortNames& ports_;
};

}  // namespace ringpipe
