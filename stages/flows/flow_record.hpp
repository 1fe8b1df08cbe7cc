// A flow's receipt: what came, what the rules did with it, and what each output got.
#pragma once

#include <string>
#include <vector>

#include "stages/base/clock.hpp"
#include "stages/base/drop_reason.hpp"
#include "stages/base/interface_names.hpp"
#include "stages/base/port_names.hpp"
#include "stages/flows/server_names.hpp"
#include "stages/flows/tally_tags.hpp"
#include "stages/packet/community_id.hpp"
#include "stages/packet/network_id.hpp"

namespace ringpipe {

enum class FlowEnd : std::uint8_t { closed, idle, evicted, shutdown, not_yet };
inline constexpr std::array<std::string_view, 4> flow_end_names{"closed", "idle", "evicted",
                                                                "shutdown"};

// All counts are from the flow's start. A side is 0 for what `src` sent, and 1 for `dst`.
struct FlowRecord {  // NOLINT(*-member-init): only `tally_count` tallies are ever read
  using BySide = std::array<std::uint64_t, 2>;

  FlowKey key{};
  const void* entry = nullptr;  // the same in each record of one flow
  Time first = 0, last = 0;
  Time began = 0;  // by the table's clock, which `first` is not for a capture in a live run
  BySide packets{}, bytes{};
  std::array<std::uint8_t, 2> tcp_flags{};
  std::optional<IcmpKind> icmp{};
  FlowEnd end = FlowEnd::not_yet;
  bool is_complete = true;
  bool escapes_cutoffs = false;   // the rules in force have passed it by every `cutoff`
  bool has_swapped_ends = false;  // so its tallies' sides are the other way round
  NetworkId network{};
  std::optional<std::string_view> encrypted{};  // none if that is not followed; empty if it is not
  const PortNames::List* port_names = nullptr;  // as they were when the record was made
  std::optional<config::PortId> input{};
  InterfaceNames::Number interface = 0;
  config::PortSet outputs = 0;
  BySide undelivered{};  // only `for_collectors` sets it
  NameText name{};
  std::size_t tally_count = 0;
  std::array<Tallies::Tally, config::limits::ports + 8> tallies;

  // Without room, it makes the record incomplete.
  void add_tally(Tallies::Tag tag, std::uint64_t count);
  void swap_ends();
  // Takes duplicates out of the counts, and sets `undelivered` to the other drops and the losses.
  void for_collectors();

  [[nodiscard]] std::uint64_t all_bytes() const { return bytes[0] + bytes[1]; }
  [[nodiscard]] std::uint64_t tally(Tallies::Tag tag) const;
  // Whether any tally has a tag in [first, end).
  [[nodiscard]] bool has_tallies(std::size_t first_tag, std::size_t end_tag) const;
  [[nodiscard]] std::uint64_t dropped(std::size_t reason) const;
  [[nodiscard]] std::uint64_t lost(config::PortId output, std::size_t reason) const;
  [[nodiscard]] bool has_lost(config::PortId output) const;
  [[nodiscard]] std::uint64_t sent(config::PortId output) const;
};

// Appends one object, without a line end. A JSON library's trees would take most of a file job's
// time.
void append_json(const FlowRecord& record, std::string& text);

}  // namespace ringpipe
