// `cutoff`: passes the start of each flow. It drops the rest, keeps only its headers, or ends the
// connection for the sensor.
#include "stages/actions/action.hpp"
#include "stages/actions/keep_headers.hpp"
#include "stages/packet/bare_segment.hpp"

namespace ringpipe {
namespace {

struct Settings {
  enum class Then { drop, headers, close };

  std::uint64_t bytes = 0, packets = 0;  // 0 is no limit
  Time every = 0;                        // 0 if the budget never renews
  bool each_way = false;
  bool only_encrypted = false;
  Then then = Then::drop;
};

// Where a flow keeps what this action has passed of it. With `each_way`, what came from the flow's
// `dst` is under the tag after `bytes` and after `packets`.
struct Tags {
  explicit Tags(SharedState& state) : lease(state, TagLease::Kind::cutoff) {}

  TagLease lease;
  Tallies::Tag bytes = lease.first;
  Tallies::Tag packets = bytes + 2;
  Tallies::Tag period = bytes + 4;  // when the budget was last renewed
};

// The top bit of the count under Tags::bytes: the sensor's copy of the connection has a gap or has
// been closed. A tally of its own would not fit in the flow's entry.
constexpr std::uint64_t cut_mark = std::uint64_t{1} << 47;

// Gives the sensor an ACK each way, so that it inspects the last data now and not at its timeout,
// and then a RST. False if this packet cannot be their model, or no buffer is free.
bool close_for_sensor(ActionPacket& item, PacketEditor& editor) {
  using wire::Tcp;
  const TrackedPacket& tracked = *item.tracked;
  std::optional<BareSegments> segments =
      BareSegments::like(editor.linearizer.view(item.packet), wire_length(item.packet));
  if (!segments) return false;
  const auto [src, dst] = tracked.next_sequence;
  const std::array<BareSegments::Fields, PacketEditor::most_inventions> closing{
      {{tracked.from_dst, Tcp::ack, src, dst},
       {!tracked.from_dst, Tcp::ack, dst, src},
       {tracked.from_dst, Tcp::reset | Tcp::ack, src, dst}}};
  std::array<Packet*, closing.size()> made{};
  for (std::size_t i = 0; i < made.size(); ++i) {
    made[i] = make_packet(item.packet->pool, {}, segments->make(closing[i]));
    if (made[i] != nullptr) continue;
    free_packets(Packets{made}.first(i));
    return false;
  }
  editor.replace(item, DropReason{"cutoff"}, made);
  return true;
}

class Cutoff final : public Action {
 public:
  Cutoff(const Settings& settings, const ActionContext& context)
      : Action({.needs_finished_packets = true,
                .early = settings.then != Settings::Then::headers ? Early::cuts : Early::unknown}),
        settings_(settings),
        tags_(context.state.get<Tags>(context.identity, context.state)) {}

  void apply(std::span<ActionPacket> batch, PacketEditor& editor) const override {
    const bool has_one_budget = settings_.bytes != 0 && settings_.packets == 0 &&
                                settings_.every == 0 && !settings_.each_way &&
                                !settings_.only_encrypted && !editor.flows->has_shunts();
    const Tallies::Tally unspent = Tallies::zero_of(tags_->bytes);
    const std::uint64_t budget = has_one_budget ? settings_.bytes : 0;
    for (ActionPacket& item : batch) {
      const TrackedPacket& packet = *item.tracked;
      if (packet.flow == nullptr || (item.packet->ol_flags & is_invented) != 0) continue;
      // Most flows have this count as their first tally, and most of their packets just add to it.
      if (Tallies::Tally& first = packet.flow->tallies.front();
          first - unspent < budget && !packet.is_rival_syn && !packet.flow->is_shared) [[likely]] {
        first += packet.bytes;
        continue;
      }
      packet.flow->meets_cutoff = true;
      if (editor.flows->is_kept(*packet.flow)) continue;
      if (settings_.then == Settings::Then::close && packet.flow->key.proto == ip_protocol::tcp) {
        pass_or_close(item, editor);
      } else if (!passes(item, *editor.flows)) {
        cut(item, editor);
      }
    }
  }

  bool would_drop(const TrackedPacket& packet, Time now, FlowTable& flows) const override {
    FlowEntry& flow = *packet.flow;
    if (!flow.meets_cutoff || flows.is_kept(flow)) return false;
    if (settings_.then == Settings::Then::close) {
      const Tallies::Tally* const state = flows.tally(flow, tags_->bytes);
      return state != nullptr && (*state & cut_mark) != 0;
    }
    if (budget_for(packet, now, flows)) return false;
    if (settings_.bytes != 0) mark_as_cut(flow, flows);
    return true;
  }

 private:
  // What a packet that passes is added to. Either may be null.
  struct Budget {
    Tallies::Tally* bytes = nullptr;
    Tallies::Tally* packets = nullptr;
  };

  // A packet's original may have been cut early, when `dedup` saw only its headers.
  static void drop(ActionPacket& item, PacketEditor& editor) {
    if (editor.hints != nullptr && item.original->is_plain())
      editor.hints->add(item.original->outer);
    editor.drop(item, item.repeats_headers ? DropReason{"duplicate"} : DropReason{"cutoff"});
  }

  void cut(ActionPacket& item, PacketEditor& editor) const {
    if (settings_.then != Settings::Then::headers) {
      // A reload may ask for `close`, for which it is too late once the sensor's copy has a gap.
      if (settings_.bytes != 0) mark_as_cut(*item.tracked->flow, *editor.flows);
      return drop(item, editor);
    }
    keep_headers(item, editor);
  }

  // A packet that cannot be the model for the closing ones passes, so the sensor's copy has no gap.
  void pass_or_close(ActionPacket& item, PacketEditor& editor) const {
    const TrackedPacket& packet = *item.tracked;
    FlowTable& flows = *editor.flows;
    const Tallies::Tally* const state = flows.tally(*packet.flow, tags_->bytes);
    if (state == nullptr || packet.is_rival_syn) return;
    if ((*state & cut_mark) != 0) {
      if (!packet.is_icmp_error || !settings_.only_encrypted) drop(item, editor);
      return;
    }
    if (passes(item, flows) || packet.is_last_ack || packet.is_icmp_error) return;
    // Without both sequence numbers, the sensor has seen no connection that could be closed.
    if (packet.next_sequence[0] == 0 || packet.next_sequence[1] == 0) {
      drop(item, editor);
    } else if (!close_for_sensor(item, editor)) {
      return;
    }
    mark_as_cut(*packet.flow, flows);
  }

  void mark_as_cut(FlowEntry& flow, FlowTable& flows) const {
    if (Tallies::Tally* const state = flows.tally(flow, tags_->bytes)) *state |= cut_mark;
  }

  // Takes the packet from the flow's budget.
  [[gnu::always_inline]] bool passes(const ActionPacket& item, FlowTable& flows) const {
    const std::optional<Budget> budget = budget_for(*item.tracked, time_of(item.packet), flows);
    if (!budget) return false;
    if (budget->bytes != nullptr) *budget->bytes += item.tracked->bytes;
    if (budget->packets != nullptr) *budget->packets += 1;
    return true;
  }

  // None if the packet is to be cut. A flow that has no room for its count is not cut off.
  [[gnu::always_inline]] std::optional<Budget> budget_for(const TrackedPacket& packet, Time now,
                                                          FlowTable& flows) const {
    FlowEntry& flow = *packet.flow;
    if (!packet.opens_or_closes && flows.is_shunted(flow)) return std::nullopt;
    // Which flow a rival SYN would be charged to depends on where a burst ends.
    if (flow.is_shared || packet.is_rival_syn ||
        (settings_.only_encrypted && !packet.is_ciphertext))
      return Budget{};
    if (settings_.every != 0) renew_if_due(flow, now, flows);

    const Tallies::Tag side = settings_.each_way && packet.from_dst ? 1 : 0;
    const auto tally = [&](std::uint64_t limit, Tallies::Tag tag) {
      return limit != 0 ? flows.tally(flow, tag + side) : nullptr;
    };
    const auto is_spent = [](const Tallies::Tally* passed, std::uint64_t limit) {
      return passed != nullptr && (Tallies::count_of(*passed) & ~cut_mark) >= limit;
    };
    Tallies::Tally* bytes = tally(settings_.bytes, tags_->bytes);
    Tallies::Tally* const packets = tally(settings_.packets, tags_->packets);
    if (packets != nullptr && bytes != nullptr)
      bytes = tally(settings_.bytes, tags_->bytes);  // it may have moved
    if (!packet.opens_or_closes &&
        (is_spent(bytes, settings_.bytes) || is_spent(packets, settings_.packets))) {
      return std::nullopt;
    }
    return Budget{bytes, packets};
  }

  // Periods follow one another from the flow's first packet that counts. A tally holds the start of
  // the current one in microseconds, which wrap after nine years.
  void renew_if_due(FlowEntry& flow, Time now, FlowTable& flows) const {
    Tallies::Tally* const period = flows.tally(flow, tags_->period);
    if (period == nullptr) return;
    const std::uint64_t began = Tallies::count_of(*period), length = settings_.every / microsecond;
    const std::uint64_t moment = Tallies::count_of(now / microsecond);
    // Time steps back a little in merged captures, which begins no period.
    if (began != 0 && distance(moment, began) < length) return;
    const bool follows = began != 0 && moment > began;
    Tallies::set_count(*period, moment - (follows ? (moment - began) % length : 0));
    for (Tallies::Tag side = 0; began != 0 && side <= (settings_.each_way ? 1 : 0); ++side) {
      for (const auto& [limit, tag] : {std::pair{settings_.bytes, tags_->bytes},
                                       std::pair{settings_.packets, tags_->packets}}) {
        if (Tallies::Tally* const passed = limit != 0 ? flows.tally(flow, tag + side) : nullptr)
          Tallies::set_count(*passed, *passed & cut_mark);
      }
    }
  }

  Settings settings_;
  std::shared_ptr<Tags> tags_;
};

std::any read_settings(const config::Value& argument) {
  using config::Value;
  constexpr std::uint64_t most = 100'000'000'000'000;
  static_assert(most < cut_mark);
  Settings settings;
  const auto read_bytes = [&](const Value& size) {
    settings.bytes = size.byte_count();
    if (settings.bytes > most) size.expected("a size of at most 100000GB");
  };
  const auto read_period = [&](const Value& time) {
    using namespace std::chrono_literals;
    if (time.duration() < 1ms || time.duration() > 24h * 365)
      time.expected("a time from 1ms to 365d");
    settings.every = time.duration().count();
  };
  if (!argument.is_map()) {
    if (!argument.is_empty()) read_bytes(argument);
    return settings;
  }
  const bool keys_known = argument.fields(
      "\"cutoff\"",
      {{"bytes", read_bytes},
       {"packets", [&](const Value& count) { settings.packets = count.integer(1, most); }},
       {"only",
        [&](const Value& kind) { settings.only_encrypted = kind.choice({"encrypted"}) == 0; }},
       {"each_way", [&](const Value& flag) { settings.each_way = flag.boolean(); }},
       {"every", read_period},
       {"then", [&](const Value& fate) {
          settings.then = static_cast<Settings::Then>(fate.choice({"drop", "headers", "close"}));
        }}});
  if (keys_known && !argument.has("bytes") && !argument.has("packets") &&
      (settings.only_encrypted || settings.each_way || settings.every != 0)) {
    argument.fail(
        R"("only", "each_way" and "every" shape a budget, so they need "bytes" or "packets")");
  }
  return settings;
}

config::Action::Effects effects_of(const std::any& any_settings) {
  const auto& settings = std::any_cast<const Settings&>(any_settings);
  const bool closes = settings.then == Settings::Then::close;
  return {.cuts_flows = true,
          .follows_streams = closes || settings.only_encrypted,
          .invents_packets = closes};
}

const ActionKind cutoff_action{
    {.key = "cutoff", .read = read_settings, .effects = effects_of, .needs_flows = true},
    build_as<Cutoff, Settings>};

}  // namespace
}  // namespace ringpipe
