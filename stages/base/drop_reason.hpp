// Why a packet can be dropped. Counters, metrics, JSON and the page are all made from this table.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>

namespace ringpipe {

struct DropReasonRow {
  std::string_view name;
  // What the log says when packets are lost so. Empty for a drop that the configuration asks for.
  std::string_view loss{};

  [[nodiscard]] constexpr bool on_purpose() const { return loss.empty(); }
};

inline constexpr auto drop_reasons = std::to_array<DropReasonRow>({
    {"rule"},
    {"no_rule"},
    {"ring_full", "a stage or an output cannot keep up; \"ringpipe top\" shows which"},
    {"duplicate"},
    {"sampled_out"},
    {"rate_limit"},
    {"cutoff"},
    {"reassembled"},
    {"link_type"},
    {"own_mirror"},
    {"too_big", "they are longer than an output's MTU; raise it, or slice them"},
    {"link_down", "the link of their output is down"},
    {"tx_error", "an output refused them"},
    {"no_buffer", "no packet buffer was free"},
    {"shutdown", "their output had not taken them when it was removed, or the run ended"},
    {"shed", "an output cannot keep up, so the tails of its largest flows are dropped"},
    {"no_sensor", "their rule's \"balance\" has no ports"},
    {"unparsed"},
});

// A row of the table, named as in DropReason{"too_big"}. A name that is not there does not compile.
class DropReason {
 public:
#if defined(__clang__) && __clang_major__ < 15  // which crashes on consteval in a conditional
  constexpr
#else
  consteval
#endif
      explicit DropReason(std::string_view name) {
    while (drop_reasons.at(index_).name != name) ++index_;
  }

  [[nodiscard]] constexpr std::size_t index() const { return index_; }
  [[nodiscard]] constexpr std::string_view name() const { return drop_reasons[index_].name; }
  bool operator==(const DropReason&) const = default;

 private:
  std::uint8_t index_ = 0;
};

// The rule or the output at which a packet was dropped, for `capture --at drop`.
struct DropSite {
  static constexpr std::size_t no_port = ~std::size_t{0};

  std::string_view rule{};
  std::size_t output = no_port;
};

}  // namespace ringpipe
