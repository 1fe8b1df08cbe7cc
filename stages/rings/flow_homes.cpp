#include "stages/rings/flow_homes.hpp"

namespace ringpipe {

FlowHomes::FlowHomes(std::size_t stages, std::size_t flows, Time memory)
    : stages_(stages),
      mask_(size_for(flows) - 1),
      flows_per_stage_(std::max<std::size_t>(flows / stages, 1)),
      memory_(memory),
      homes_(mask_ + 1) {
  homes_.touch_all();
}

// Two lcores' clocks can be on either side of an epoch's end, so the next epoch counts as recent.
std::size_t FlowHomes::settle(std::uint64_t hash, unsigned epoch,
                              std::optional<std::size_t> offered, std::size_t hashed) {
  const std::atomic_ref home{homes_[hash & mask_]};
  for (Home known = home.load(std::memory_order_relaxed);;) {
    const unsigned age = (epoch + last_epoch - known / most_stages) % last_epoch;
    if (known != 0 && (age == 0 || age == last_epoch - 1)) return known % most_stages;
    const bool is_new = known == 0 || age > 1;
    std::size_t stage = known % most_stages;
    if (is_new) stage = offered && may_keep(*offered) ? *offered : hashed;
    if (!home.compare_exchange_weak(known, epoch * most_stages + stage, std::memory_order_relaxed))
      continue;
    if (is_new) count_claim(stage);
    return stage;
  }
}

// Each stage has a fixed part of the flow table, so none may get far ahead of the others.
bool FlowHomes::may_keep(std::size_t stage) const {
  if (unsupplied_.load(std::memory_order_relaxed) != 0) return false;
  std::size_t total = 0;
  for (const auto& claims : std::span{claims_}.first(stages_))
    total += claims.load(std::memory_order_relaxed);
  return claims_[stage].load(std::memory_order_relaxed) <= total / stages_ + flows_per_stage_ / 64;
}

void FlowHomes::count_claim(std::size_t stage) {
  if (claims_[stage].fetch_add(1, std::memory_order_relaxed) < flows_per_stage_) return;
  for (auto& claims : std::span{claims_}.first(stages_))
    claims.store(claims.load(std::memory_order_relaxed) / 2, std::memory_order_relaxed);
}

}  // namespace ringpipe
