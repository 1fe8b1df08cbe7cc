// `slice`: keeps a packet's first bytes. A file still records its length on the wire.
#include "stages/actions/action.hpp"

namespace ringpipe {
namespace {

class Slice final : public Action {
 public:
  Slice(std::uint64_t length, const ActionContext& /*context*/)
      : Action({.needs_finished_packets = true}), length_(length) {}

  void apply(std::span<ActionPacket> batch, PacketEditor& editor) const override {
    for (ActionPacket& item : batch) {
      if (item.packet->pkt_len > length_) editor.truncate(item, length_);
    }
  }

 private:
  std::size_t length_;
};

std::any read_length(const config::Value& length) {
  return length.integer(ethernet_header_size, max_frame_size);
}

const ActionKind slice_action{{.key = "slice", .read = read_length},
                              build_as<Slice, std::uint64_t>};

}  // namespace
}  // namespace ringpipe
