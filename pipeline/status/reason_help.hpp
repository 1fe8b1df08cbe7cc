// What each drop reason means, and what to do about it, in an operator's words.
#pragma once

#include <algorithm>

#include "stages/base/drop_reason.hpp"

namespace ringpipe {

struct ReasonHelp {
  std::string_view name;
  std::string_view meaning;
  std::string_view remedy{};  // empty if there is nothing to do
};

inline constexpr auto reason_help = std::to_array<ReasonHelp>({
    {"rule", R"(A rule with "drop" matched.)"},
    {"no_rule", "No rule matched.", "To keep them, end with a rule that has no conditions."},
    {"ring_full", "An output, or the parse stage, did not take packets as fast as they came.",
     R"(Add a sensor, or send it less with a "cutoff". For short bursts, raise "rings.size".)"},
    {"duplicate", R"("dedup" had already passed the same packet.)",
     "Shorten its window if senders really repeat packets that fast."},
    {"sampled_out", R"("sample" left the flow out.)"},
    {"rate_limit", R"(The budget of a "limit" was spent.)"},
    {"cutoff", R"(The flow had reached its "cutoff", or was shunted.)"},
    {"reassembled", "A fragment whose bytes went on in the joined packet."},
    {"link_type", "A packet from a file or stream that cannot be an Ethernet frame."},
    {"own_mirror", "It was on its way to or from a sensor, so mirroring it would start a loop.",
     "If other traffic has the pool's UDP port and VNI, give the pool another VNI."},
    {"too_big", "The packet was longer than its output's MTU, or than ringpipe can hold.",
     R"(Raise the MTU, or put "slice" in the rule.)"},
    {"link_down", "The output had no link, route or client.",
     R"(Bring the sensor back. With "balance", other sensors take over meanwhile.)"},
    {"tx_error", "The device or file refused the packet, as a full disk does.",
     "Mend what the port's error names."},
    {"no_buffer", "No packet buffer was free.",
     R"(Look for a device that keeps buffers, or raise "rings.size", which enlarges the pool.)"},
    {"shutdown", "It still waited for an output when that was removed, or the run ended.",
     R"(Run "ringpipe drain --wait PORT" before you remove a sensor.)"},
    {"shed", "An output could not keep up, so its largest flows lost their tails.",
     R"(Add a sensor, or lower the "cutoff". A flow that is shed stays so until it ends.)"},
    {"no_sensor", R"(The rule's "balance" has no ports, as when a pool is scaled to zero.)",
     R"(Add a sensor to its "balance".)"},
    {"unparsed", R"("anonymize" could not tell where the addresses are in the packet.)"},
});

static_assert(std::equal(reason_help.begin(), reason_help.end(), drop_reasons.begin(),
                         drop_reasons.end(),
                         [](const ReasonHelp& help, const DropReasonRow& row) {
                           return help.name == row.name && !help.meaning.empty() &&
                                  (row.on_purpose() || !help.remedy.empty());
                         }),
              "each drop reason needs its meaning here, in the same order, and a loss its remedy");

}  // namespace ringpipe
