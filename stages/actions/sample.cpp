// `sample`: keeps one flow in N, whole. Every node keeps the same flows.
#include "stages/actions/action.hpp"
#include "stages/packet/flow_hash.hpp"

namespace ringpipe {
namespace {

class Sample final : public Action {
 public:
  Sample(std::uint64_t one_in, const ActionContext& /*context*/)
      : Action({.reads_flow = true}), one_in_(one_in) {}

  void apply(std::span<ActionPacket> batch, PacketEditor& editor) const override {
    for (ActionPacket& item : batch) {
      // Mixed again, or the flows that are kept would all balance to one output.
      const std::uint64_t hash = mix(hash_flow(item.original->conversation()));
      if (scale_hash(hash, one_in_) != 0) editor.drop(item, DropReason{"sampled_out"});
    }
  }

 private:
  std::size_t one_in_;
};

std::any read_share(const config::Value& one_in) { return one_in.integer(1, 1'000'000); }

const ActionKind sample_action{{.key = "sample", .read = read_share},
                               build_as<Sample, std::uint64_t>};

}  // namespace
}  // namespace ringpipe
