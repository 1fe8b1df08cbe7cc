#include "pipeline/control/shunt_list.hpp"

#include <fmt/core.h>

#include "config/limits.hpp"
#include "pipeline/runtime/pipeline.hpp"

namespace ringpipe {

bool ShuntList::add(const CommunityId& id, Time duration, bool keeps) {
  constexpr std::size_t most_networks = 64;  // in which `flows.separate` may keep one five-tuple
  if (!keeps && !pipeline_.cuts_flows()) {
    throw std::runtime_error(
        R"(no rule has a cutoff, so none would obey a shunt; add a bare "cutoff" to a rule's "apply")");
  }
  const std::vector<FlowRecord> live = pipeline_.flows().largest(most_networks, id);
  if (!keeps && !live.empty() && std::ranges::all_of(live, &FlowRecord::escapes_cutoffs)) {
    throw std::runtime_error(
        to_text(id) +
        " is live, but its packets come to no cutoff, so no rule would obey a "
        R"(shunt; add a bare "cutoff" to the "apply" of the rule that takes it)");
  }
  if (!put({id, steady_time() + duration, keeps}))
    throw std::runtime_error(
        fmt::format("{} flows are shunted or kept, which is the limit", shunts_.size()));
  publish();
  return !live.empty();
}

void ShuntList::keep_all(const std::vector<CommunityId>& ids, Time duration) {
  pipeline_.flows();
  for (const CommunityId& id : ids) put({id, steady_time() + duration, true});
  publish();
}

bool ShuntList::put(const Shunt& shunt) {
  const auto number = load<std::uint64_t>(shunt.id.data());
  erase(number);
  if (shunts_.size() == config::limits::shunts) return false;
  shunts_[number] = shunt;
  next_expiry_ = std::min(next_expiry_, shunt.until);
  std::vector<std::uint64_t>& numbers = shunt.keeps ? sorted_.kept : sorted_.shunted;
  numbers.insert(std::ranges::lower_bound(numbers, number), number);
  return true;
}

void ShuntList::erase(std::uint64_t number) {
  const auto entry = shunts_.extract(number);
  if (entry) std::erase(entry.mapped().keeps ? sorted_.kept : sorted_.shunted, number);
}

void ShuntList::remove(const CommunityId& id, bool keeps) {
  const auto entry = shunts_.find(load<std::uint64_t>(id.data()));
  if (entry == shunts_.end() || entry->second.keeps != keeps)
    throw std::runtime_error(to_text(id) + (keeps ? " is not kept" : " is not shunted"));
  erase(entry->first);
  publish();
}

void ShuntList::expire() {
  const Time now = steady_time();
  if (now < next_expiry_) return;
  std::erase_if(shunts_, [&](const auto& entry) { return entry.second.until <= now; });
  next_expiry_ = never;
  sorted_ = {};
  for (const auto& [number, shunt] : shunts_) {
    (shunt.keeps ? sorted_.kept : sorted_.shunted).push_back(number);
    next_expiry_ = std::min(next_expiry_, shunt.until);
  }
  publish();
}

void ShuntList::publish() { pipeline_.replace_shunts(std::make_shared<ShuntSet>(sorted_)); }

}  // namespace ringpipe
