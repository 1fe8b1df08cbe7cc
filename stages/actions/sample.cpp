// `sample`: keeps one flow in N, whole. Every node keeps the same flows.
#include "stages/actions/action.hpp"
#include "stages/packet/flow_hash.hpp"

namespace ringpipe {
namespace {

class Sample final : public Action {
 public:
  Sample(std::uint64_t one_in, const ActionContext& /*context*/)
      : Action({.reads_flow = true}), one_in_(one_in) {}

  void apply(std::span<Subject> subjects, Workbench& bench) const override {
    for (Subject& subject : subjects) {
      // Mixed again, or the flows that are kept would all balance to one output.
      const std::uint64_t hash = mix(hash_flow(subject.original->conversation()));
      if (scale_hash(hash, one_in_) != 0) bench.drop(subject, DropReason::sampled_out);
    }
  }

 private:
  std::size_t one_in_;
};

std::any read_share(const config::Value& one_in) { return one_in.integer(1, 1'000'000); }

}  // namespace

extern const ActionKind sample_action{{"sample", read_share, false},
                                      build_as<Sample, std::uint64_t>};

}  // namespace ringpipe
