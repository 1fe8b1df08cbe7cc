// `limit`: one budget of bits or packets a second over all lcores, by the generic cell rate
// algorithm. Its whole state is the time until which the budget is spent, so time that runs
// backwards, as in merged captures, refills nothing.
#include <bitset>
#include <cmath>

#include "stages/actions/action.hpp"

namespace ringpipe {
namespace {

// How far ahead of its rate a burst may run.
constexpr double tolerance = 50 * millisecond;

struct Rate {
  double per_second;
  bool in_bits;
};

class Limit final : public Action {
 public:
  Limit(const Rate& rate, const ActionContext& context)
      : Action({.needs_finished_packets = true}),
        rate_(rate),
        live_(context.live),
        spent_until_(context.state.get<std::atomic<Time>>(context.identity, 0)) {}

  void apply(std::span<ActionPacket> batch, PacketEditor& editor) const override {
    const Time clock = live_ ? steady_time() : 0;
    std::bitset<Burst::capacity> refused;
    Time before = spent_until_->load(std::memory_order_relaxed);
    while (!spent_until_->compare_exchange_weak(before, spend(batch, before, clock, refused),
                                                std::memory_order_relaxed)) {
    }
    for (std::size_t i = 0; i < batch.size(); ++i) {
      if (refused[i]) editor.drop(batch[i], DropReason{"rate_limit"});
    }
  }

 private:
  Time spend(std::span<ActionPacket> batch, Time until, Time clock,
             std::bitset<Burst::capacity>& refused) const {
    const double unit_cost = (rate_.in_bits ? 8 : 1) * double{second} / rate_.per_second;
    double fraction = 0;  // of a nanosecond, which at 100 Gbit/s is most of a packet's cost
    for (std::size_t i = 0; i < batch.size(); ++i) {
      Packet* const packet = batch[i].packet;
      const Time now = live_ ? clock : time_of(packet);
      until = std::max(until, now);
      refused[i] = static_cast<double>(until - now) >= tolerance;
      if (refused[i]) continue;
      fraction += rate_.in_bits ? unit_cost * packet->pkt_len : unit_cost;
      const auto whole = static_cast<Time>(fraction);
      until += whole;
      fraction -= static_cast<double>(whole);
    }
    return until + std::lround(fraction);
  }

  Rate rate_;
  bool live_;
  std::shared_ptr<std::atomic<Time>> spent_until_;
};

std::any read_rate(const config::Value& value) {
  const std::vector<config::Unit> units{
      {"pps", 1},    {"kpps", 1e3}, {"mpps", 1e6},   {"bit", 1},      {"kbit", 1e3},  {"mbit", 1e6},
      {"gbit", 1e9}, {"bit/s", 1},  {"kbit/s", 1e3}, {"mbit/s", 1e6}, {"gbit/s", 1e9}};
  const char* const example = "a rate of at least 1pps or 1bit, like 10Mbit or 5kpps";
  const auto [amount, unit] = value.quantity(units, example);
  if (amount < 1) value.expected(example);
  return Rate{amount, !units[unit].suffix.ends_with("pps")};
}

const ActionKind limit_action{{.key = "limit", .read = read_rate}, build_as<Limit, Rate>};

}  // namespace
}  // namespace ringpipe
