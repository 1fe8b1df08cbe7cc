// A step of a rule's `apply`. All parse stages share one object, and give it a burst at a time.
#pragma once

#include <memory>
#include <span>

#include "config/loader.hpp"
#include "stages/actions/cut_hints.hpp"
#include "stages/base/registered.hpp"
#include "stages/base/shared_state.hpp"
#include "stages/flows/flow_table.hpp"
#include "stages/rings/ledger.hpp"

namespace ringpipe {

// A packet on its way through a rule's actions.
struct ActionPacket {
  struct IpPacket {
    std::uint16_t begin, length;
  };

  Packet* packet{};                        // null once dropped
  const Headers* current{};                // null after an edit, so ask PacketEditor::headers
  const Headers* original{};               // as it arrived, with what its first fragment added
  const TrackedPacket* tracked = nullptr;  // if the run has a flow table
  std::uint32_t match : 31 {};             // its place in the router's RuleMatches
  bool repeats_headers : 1 = false;  // `dedup` has seen its TCP segment's headers; see repeats_in
  IpPacket unwrapped{};  // where `decap` has left a sound IP packet, which saves parsing; or zeros
};

static_assert(sizeof(ActionPacket) == 40, "every action walks an array of these");

// A packet that an action has made, and the one whose place it takes.
struct Invention {
  Packet* packet;
  ActionPacket cause;
};

// How an action changes or drops a packet: drops are counted, and no other rule's copy changes.
class PacketEditor {
 public:
  static constexpr std::size_t most_inventions = 3;  // in the place of one packet

  PacketEditor(Ledger& ledger, Linearizer& its_linearizer, std::size_t its_stage)
      : linearizer(its_linearizer), stage(its_stage), ledger_(ledger) {
    inventions.reserve(most_inventions * Burst::capacity);
  }

  // Returns the packet's headers as the actions so far have left them.
  const Headers& headers(ActionPacket& item) {
    return item.current != nullptr ? *item.current : parse_again(item);
  }

  void drop(ActionPacket& item, DropReason reason) {
    if (flows != nullptr) flows->count_drop(*item.tracked, reason);
    if (!recordings_.empty()) tell_recordings(item, reason);
    if (reason != reason_) free_dropped();
    reason_ = reason;
    dropped_[dropped_count_++] = std::exchange(item.packet, nullptr);
  }

  // Drops the packet, and sends these in its place. They count as copies, and meet the rule's
  // later actions.
  void replace(ActionPacket& item, DropReason reason, Packets made);

  // Keeps the first `length` bytes, and remembers the length on the wire.
  void truncate(ActionPacket& item, std::size_t length);
  // Makes the packet `front` followed by its bytes [from, to). False if it had to be dropped.
  bool edit(ActionPacket& item, Bytes front, std::size_t from, std::size_t to);

  // For the router: before a rule's actions, and after each. True if that one dropped any.
  void begin(const Burst& burst, std::string_view rule,
             std::span<const std::shared_ptr<CutNotices>> recordings) {
    recordings_ = recordings;
    originals_ = burst.headers.data();
    rule_ = rule;
  }
  bool end_action() {
    free_dropped();
    return std::exchange(has_dropped_, false);
  }

  Linearizer& linearizer;
  std::size_t stage;  // among the parse stages
  FlowTable* flows = nullptr;
  CutHints* hints = nullptr;          // set while the rule's flows may come to be cut early
  bool has_chained = false;           // an edit has left a packet in several buffers
  std::vector<Invention> inventions;  // which the router takes after each action

 private:
  const Headers& parse_again(ActionPacket& item);
  void free_dropped();
  void tell_recordings(const ActionPacket& item, DropReason reason);

  Ledger& ledger_;
  std::string_view rule_;
  std::span<const std::shared_ptr<CutNotices>> recordings_;
  const Headers* originals_ = nullptr;
  DropReason reason_{"rule"};
  bool has_dropped_ = false;
  std::size_t dropped_count_ = 0;
  std::array<Packet*, Burst::capacity> dropped_{};  // which go back to the pool in one call
  std::array<Headers, Burst::capacity> edited_{};
};

class Action {
 public:
  // What it does to plain TCP that its rule cuts off, which must be known without the payload if
  // such frames are to be cut early.
  enum class Early : std::uint8_t { unknown, nothing_that_counts, dedups, cuts };
  struct Traits {
    bool reads_flow = false;  // the conversation in ActionPacket::original
    bool reads_payload = false;
    bool needs_finished_packets = false;  // no GSO super-frame or pending checksum offload
    Early early = Early::unknown;
  };
  struct Repeats {
    std::size_t packets = 0, bytes = 0;
  };

  explicit Action(Traits traits) : traits_(traits) {}
  Action(const Action&) = delete;
  Action& operator=(const Action&) = delete;
  virtual ~Action() = default;

  virtual void apply(std::span<ActionPacket> batch, PacketEditor& editor) const = 0;
  // For one that `cuts`: true if it drops this packet, which then needs no `apply`.
  virtual bool would_drop(const TrackedPacket& /*packet*/, Time /*now*/,
                          FlowTable& /*flows*/) const {
    return false;
  }
  // For one that `dedups`: the segments whose headers it has seen, and it remembers the others.
  // That is enough for packets that are dropped either way, and only decides what they are counted
  // as.
  [[nodiscard]] virtual Repeats repeats_in(const TcpFrame& /*frame*/, Time /*now*/,
                                           std::size_t /*stage*/) const {
    return {};
  }
  // For the control thread: what the operator should be told of its rule. Each is given once.
  [[nodiscard]] virtual std::string take_advice() const { return {}; }
  [[nodiscard]] const Traits& traits() const { return traits_; }

 private:
  Traits traits_;
};

struct ParseStages {
  std::size_t count = 1;
  bool own_conversations = true;  // all of a conversation's packets come to the same one
};

struct ActionContext {
  std::string identity;  // the same for this action of this rule after a reload
  SharedState& state;
  bool live;           // otherwise every input is a file, and time is the packets' own
  bool only_to_files;  // where a packet's wire length survives
  ParseStages stages;
  config::Separation separate;
  std::span<const config::Action> later_actions;  // of its rule
};

// Each action defines one of these, which registers it.
struct ActionKind : Registered<ActionKind> {
  using Build = std::unique_ptr<Action> (*)(const std::any& settings, const ActionContext& context);

  ActionKind(config::Vocabulary::ActionKind its_syntax, Build its_build)
      : Registered(this), syntax(its_syntax), build(its_build) {}

  config::Vocabulary::ActionKind syntax;
  Build build;
};

template <typename Kind, typename Settings>
std::unique_ptr<Action> build_as(const std::any& settings, const ActionContext& context) {
  return std::make_unique<Kind>(std::any_cast<const Settings&>(settings), context);
}

struct NoSettings {
  static std::any read(const config::Value& argument) {
    if (!argument.is_empty() && !argument.boolean())
      argument.expected("written alone, or left out");
    return NoSettings{};
  }
};

}  // namespace ringpipe
