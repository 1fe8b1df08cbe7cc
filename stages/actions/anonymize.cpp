// `anonymize`: replaces every address, and cuts what is not known to be free of them.
#include "config/text.hpp"
#include "stages/actions/action.hpp"
#include "stages/anonymize/anonymizer.hpp"

namespace ringpipe {
namespace {

using anonymize::Anonymizer;
using anonymize::Payload;

struct Settings {
  anonymize::Key key{};
  std::string key_file;
  std::vector<config::Prefix> only;
  Payload payload = Payload::cut;
};

class Anonymize final : public Action {
 public:
  Anonymize(const Settings& settings, const ActionContext& context)
      : Action(
            {.reads_payload = settings.payload == Payload::keep, .needs_finished_packets = true}) {
    for (std::size_t stage = 0; stage < context.stages.count; ++stage) {
      anonymizers_.push_back(std::make_unique<Anonymizer>(
          anonymize::AddressMap{settings.key, settings.only}, settings.payload));
    }
  }

  void apply(std::span<ActionPacket> batch, PacketEditor& editor) const override {
    Anonymizer& anonymizer = *anonymizers_[editor.stage];
    for (ActionPacket& item : batch) {
      Packet* const packet = item.packet;
      const std::size_t on_wire = wire_length(packet), length = packet->pkt_len;
      // A packet that another output has too is rewritten in a copy.
      const bool in_place = packet->nb_segs == 1 && is_editable(packet);
      const MutableBytes frame =
          in_place ? MutableBytes{data(packet), length} : editor.linearizer.copy(packet);
      const std::size_t kept = anonymizer.rewrite(frame, on_wire);
      if (kept == 0) {
        editor.drop(item, DropReason{"unparsed"});
        continue;
      }
      if (in_place) {
        shorten(item, kept);
      } else if (!editor.edit(item, frame.first(kept), length, length)) {
        continue;
      }
      set_wire_length(item.packet, on_wire);
    }
  }

 private:
  // What PacketEditor::edit would do to a packet of our own, without the cost of its other cases.
  static void shorten(ActionPacket& item, std::size_t length) {
    item.current = nullptr;
    item.unwrapped = {};
    item.packet->pkt_len = item.packet->data_len = length;
    item.packet->ol_flags &= ~is_cooked;
  }

  std::vector<std::unique_ptr<Anonymizer>> anonymizers_;  // one for each parse stage
};

std::any read_settings(const config::Value& argument) {
  using config::Value;
  Settings settings;
  const auto read_key = [&](const Value& path) {
    try {
      settings.key = anonymize::read_key(settings.key_file = path.path());
    } catch (const std::invalid_argument& error) {
      path.fail(error.what());
    }
  };
  const auto read_prefix = [&](const Value& prefix) {
    try {
      config::parse_prefixes(config::trim(prefix.text()), settings.only);
    } catch (const std::invalid_argument& error) {
      prefix.fail(error.what());
    }
  };
  if (!argument.is_map())
    argument.fail("\"anonymize\" needs a key, as in {anonymize: {key_file: anon.key}}");
  argument.fields("\"anonymize\"",
                  {{"key_file", read_key, true},
                   {"only", [&](const Value& list) { list.each(read_prefix); }},
                   {"payload", [&](const Value& fate) {
                      settings.payload = static_cast<Payload>(fate.choice({"cut", "keep"}));
                    }}});
  return settings;
}

config::Action::Effects effects_of(const std::any& settings) {
  return {.anonymizes = true, .key_file = std::any_cast<const Settings&>(settings).key_file};
}

const ActionKind anonymize_action{{.key = "anonymize",
                                   .read = read_settings,
                                   .effects = effects_of,
                                   .memory = anonymize::AddressCache::memory},
                                  build_as<Anonymize, Settings>};

}  // namespace
}  // namespace ringpipe
