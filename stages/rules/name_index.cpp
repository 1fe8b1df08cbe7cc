#include "stages/rules/name_index.hpp"

#include <algorithm>

namespace ringpipe {

// A long list has a table of its own already, which a copy here would only double.
void NameIndex::add(const std::vector<config::NameList>& lists) {
  constexpr std::size_t longest_list = 256;
  const std::uint32_t rule = rules_++;
  const auto is_long = [](const config::NameList& list) { return list->size() > longest_list; };
  if (lists.empty() || std::ranges::any_of(lists, is_long))
    return next_unindexed_.resize(rules_, rule);
  for (const config::NameList& list : lists) {
    for (const std::string& entry : *lists_.emplace_back(list))
      rules_by_entry_[entry].push_back(rule);
  }
}

std::uint32_t NameIndex::search(std::uint32_t from, std::string_view name) const {
  std::uint32_t first = rules_;
  any_entry_for(name, [&](std::string_view entry) {
    if (const auto found = rules_by_entry_.find(entry); found != rules_by_entry_.end()) {
      const auto rule = std::ranges::lower_bound(found->second, from);
      if (rule != found->second.end()) first = std::min(first, *rule);
    }
    return false;
  });
  return first;
}

}  // namespace ringpipe
