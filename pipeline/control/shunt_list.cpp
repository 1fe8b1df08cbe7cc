#include "pipeline/control/shunt_list.hpp"

#include <fmt/core.h>

#include "config/limits.hpp"
#include "pipeline/runtime/pipeline.hpp"

namespace ringpipe {

bool ShuntList::add(const CommunityId& id, Time duration) {
  constexpr std::size_t most_networks = 64;  // in which `flows.separate` may keep one five-tuple
  if (!pipeline_.cuts_flows()) {
    throw std::runtime_error(
        R"(no rule has a cutoff, so none would obey a shunt; add a bare "cutoff" to a rule's "apply")");
  }
  const std::vector<FlowRecord> live = pipeline_.flows().largest(most_networks, id);
  if (!live.empty() && std::ranges::all_of(live, &FlowRecord::escapes_cutoffs)) {
    throw std::runtime_error(
        to_text(id) +
        " is live, but its packets come to no cutoff, so no rule would obey a "
        R"(shunt; add a bare "cutoff" to the "apply" of the rule that takes it)");
  }
  const auto number = load<std::uint64_t>(id.data());
  const bool is_new = !shunts_.contains(number);
  if (is_new && shunts_.size() == config::limits::shunts)
    throw std::runtime_error(
        fmt::format("{} flows are shunted, which is the limit", shunts_.size()));
  const Time until = steady_time() + duration;
  shunts_[number] = {id, until};
  next_expiry_ = std::min(next_expiry_, until);
  if (is_new) {
    sorted_.insert(std::ranges::lower_bound(sorted_, number), number);
    publish();
  }
  return !live.empty();
}

void ShuntList::remove(const CommunityId& id) {
  const auto number = load<std::uint64_t>(id.data());
  if (shunts_.erase(number) == 0) throw std::runtime_error(to_text(id) + " is not shunted");
  std::erase(sorted_, number);
  publish();
}

void ShuntList::expire() {
  const Time now = steady_time();
  if (now < next_expiry_) return;
  std::erase_if(shunts_, [&](const auto& entry) { return entry.second.until <= now; });
  next_expiry_ = never;
  sorted_.clear();
  for (const auto& [number, shunt] : shunts_) {
    sorted_.push_back(number);
    next_expiry_ = std::min(next_expiry_, shunt.until);
  }
  publish();
}

void ShuntList::publish() { pipeline_.replace_shunts(std::make_shared<ShuntSet>(sorted_)); }

}  // namespace ringpipe
