#include "stages/flows/address_labels.hpp"

#include <algorithm>
#include <mutex>

namespace ringpipe {
namespace {

// Past this many labels that no longer hold, the older half is forgotten.
constexpr std::size_t most_ended = 65'536;

bool is_within_own_times(const config::Label& label, Time time) {
  return time >= label.since.value_or(0) && time < label.until.value_or(never);
}

}  // namespace

AddressLabels::Key AddressLabels::key_of(const config::Address& address, config::Family family,
                                         unsigned length) {
  return {family, length, config::to_number(address) & ~config::host_bits(length)};
}

void AddressLabels::follow(const std::vector<config::Label>& labels, Time now) {
  const std::unique_lock lock{mutex_};
  bool has_changed = false;
  ++round_;
  for (const config::Label& label : labels) {
    const config::Prefix& prefix = label.prefix;
    std::vector<Period>& periods = periods_[key_of(prefix.address, prefix.family, prefix.length)];
    const auto same = std::ranges::find_if(periods, [&](const Period& it) {
      return it.to == never && it.label.text == label.text && it.label.since == label.since &&
             it.label.until == label.until;
    });
    if (same != periods.end()) {
      same->confirmed_in = round_;
      continue;
    }
    periods.push_back({label, now, never, round_});
    lengths_[static_cast<std::size_t>(prefix.family)][prefix.length] = true;
    has_changed = true;
  }
  for (auto& [key, periods] : periods_) {
    for (Period& period : periods) {
      if (period.to != never || period.confirmed_in == round_) continue;
      period.to = now;
      ++ended_;
      has_changed = true;
    }
  }
  if (ended_ > most_ended) forget_oldest();
  if (has_changed) version_.add(1);
}

// Those that ended together go together, and the latest of them stay however many they are.
void AddressLabels::forget_oldest() {
  std::vector<Time> ends;
  for (const auto& [key, periods] : periods_) {
    for (const Period& period : periods) ends.push_back(period.to);
  }
  const auto middle = ends.begin() + static_cast<std::ptrdiff_t>(ended_ / 2);
  std::ranges::nth_element(ends, middle);
  for (auto& [key, periods] : periods_)
    ended_ -= std::erase_if(periods, [&](const Period& it) { return it.to < *middle; });
  std::erase_if(periods_, [](const auto& entry) { return entry.second.empty(); });
}

std::string AddressLabels::at(const config::Address& address, config::Family family,
                              Time time) const {
  if (version() == 0) return {};
  const std::shared_lock lock{mutex_};
  const std::bitset<129>& lengths = lengths_[static_cast<std::size_t>(family)];
  for (unsigned length = family == config::Family::ipv4 ? 33 : 129; length-- != 0;) {
    if (!lengths[length]) continue;
    const auto found = periods_.find(key_of(address, family, length));
    if (found == periods_.end()) continue;
    // They are in the order in which they came, so one that held then wins over one that came late.
    for (const auto& [label, from, to, round] : found->second) {
      if ((time >= from || label.since) && time < to && is_within_own_times(label, time))
        return label.text;
    }
  }
  return {};
}

}  // namespace ringpipe
