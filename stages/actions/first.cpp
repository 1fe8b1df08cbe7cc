// `first`: passes a rule's first packets and drops the rest, as `tcpdump -c` would end.
#include "stages/actions/action.hpp"

namespace ringpipe {
namespace {

class First final : public Action {
 public:
  First(std::uint64_t count, const ActionContext& context)
      : Action({.needs_finished_packets = true}),
        count_(count),
        seen_(context.state.get<std::atomic<std::uint64_t>>(context.identity, 0)) {}

  void apply(std::span<ActionPacket> batch, PacketEditor& editor) const override {
    std::uint64_t number = seen_->fetch_add(batch.size(), std::memory_order_relaxed);
    for (ActionPacket& item : batch) {
      if (number++ >= count_) editor.drop(item, DropReason{"rule"});
    }
  }

 private:
  std::uint64_t count_;
  std::shared_ptr<std::atomic<std::uint64_t>> seen_;
};

std::any read_count(const config::Value& count) { return count.integer(1, 1ULL << 53); }

const ActionKind first_action{{.key = "first", .read = read_count}, build_as<First, std::uint64_t>};

}  // namespace
}  // namespace ringpipe
