// `slice`: keeps a packet's first bytes. A file still records its length on the wire.
#include "stages/actions/action.hpp"

namespace ringpipe {
namespace {

class Slice final : public Action {
 public:
  Slice(std::uint64_t length, const ActionContext& /*context*/)
      : Action({.needs_finished_packets = true}), length_(length) {}

  void apply(std::span<Subject> subjects, Workbench& bench) const override {
    for (Subject& subject : subjects) {
      if (subject.packet->pkt_len <= length_) continue;
      const std::size_t on_wire = wire_length(subject.packet);
      if (bench.edit(subject, {}, 0, length_)) set_wire_length(subject.packet, on_wire);
    }
  }

 private:
  std::size_t length_;
};

std::any read_length(const config::Value& length) {
  return length.integer(ethernet_header_size, max_frame_size);
}

}  // namespace

extern const ActionKind slice_action{{"slice", read_length, false}, build_as<Slice, std::uint64_t>};

}  // namespace ringpipe
