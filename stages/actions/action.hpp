// A step of a rule's `apply`. All parse stages share one object, and give it a burst at a time.
#pragma once

#include <memory>
#include <span>

#include "config/loader.hpp"
#include "stages/ledger.hpp"
#include "stages/rules/shared_state.hpp"

namespace ringpipe {

struct Subject {
  Packet* packet;           // null once dropped
  const Headers* headers;   // of the packet as it is now; null after an edit, until they are needed
  const Headers* original;  // as it arrived, with what its first fragment added
  std::uint32_t hit;
};

struct Workbench {
  Ledger& ledger;
  Flattener& flattener;
  std::string_view rule;

  void drop(Subject& subject, DropReason reason) const {
    ledger.drop(std::exchange(subject.packet, nullptr), reason, {rule});
  }

  // Makes the packet `front` followed by its bytes [from, to). False if it had to be dropped.
  bool edit(Subject& subject, Bytes front, std::size_t from, std::size_t to) const {
    subject.headers = nullptr;
    const bool fits = front.size() + to - from <= max_frame_size;
    if (fits && rewrite(subject.packet, front, from, to)) return true;
    drop(subject, fits ? DropReason::no_buffer : DropReason::too_big);
    return false;
  }
};

class Action {
 public:
  struct Traits {
    bool reads_headers = false;           // Subject::headers
    bool reads_flow = false;              // the conversation in Subject::original
    bool needs_finished_packets = false;  // no super-frames or unfinished checksums
  };

  explicit Action(Traits traits) : traits_(traits) {}
  Action(const Action&) = delete;
  Action& operator=(const Action&) = delete;
  virtual ~Action() = default;

  virtual void apply(std::span<Subject> subjects, Workbench& bench) const = 0;
  [[nodiscard]] const Traits& traits() const { return traits_; }

 private:
  Traits traits_;
};

struct ActionContext {
  std::string identity;  // the same for this action of this rule after a reload
  SharedState& state;
  bool live;           // otherwise every input is a file, and time is the packets' own
  bool only_to_files;  // where a packet's wire length survives
};

// Each action defines one of these, and stages/registry.cpp lists it.
struct ActionKind {
  config::Vocabulary::ActionKind syntax;
  std::unique_ptr<Action> (*build)(const std::any& settings,
                                   const ActionContext& context) = nullptr;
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
