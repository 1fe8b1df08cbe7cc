// `headers`: keeps a packet through its innermost transport header. A file still records its length
// on the wire.
#include "stages/actions/keep_headers.hpp"

namespace ringpipe {
namespace {

class KeepHeaders final : public Action {
 public:
  KeepHeaders(NoSettings /*settings*/, const ActionContext& /*context*/)
      : Action({.needs_finished_packets = true}) {}

  void apply(std::span<ActionPacket> batch, PacketEditor& editor) const override {
    for (ActionPacket& item : batch) keep_headers(item, editor);
  }
};

const ActionKind headers_action{{.key = "headers", .read = NoSettings::read},
                                build_as<KeepHeaders, NoSettings>};

}  // namespace
}  // namespace ringpipe
