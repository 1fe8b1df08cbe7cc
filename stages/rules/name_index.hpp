// Finds the rules that a server name can match, so that a thousand rules with a name each cost
// about what one rule with a thousand names does.
#pragma once

#include <unordered_map>

#include "config/model.hpp"
#include "stages/flows/server_names.hpp"

namespace ringpipe {

class NameIndex {
 public:
  // `table` is a number from 1 that no other rule table has.
  explicit NameIndex(std::uint32_t table) : table_(table) {}

  // Appends a rule, by its lists of names. The last rule must have none.
  void add(const std::vector<config::NameList>& lists);

  // The first rule from `from` on that the name does not rule out. Null is a flow without a name.
  [[nodiscard]] std::uint32_t next(std::uint32_t from, ServerName* name) const {
    const std::uint32_t unindexed = next_unindexed_[from];
    if (unindexed == from || name == nullptr) return unindexed;
    if (name->indexed_table != table_) {
      name->indexed_table = table_;
      name->first_rule = search(0, name->text.view());
    }
    return std::min(unindexed,
                    name->first_rule >= from ? name->first_rule : search(from, name->text.view()));
  }

 private:
  [[nodiscard]] std::uint32_t search(std::uint32_t from, std::string_view name) const;

  std::uint32_t table_;
  std::uint32_t rules_ = 0;
  std::vector<std::uint32_t> next_unindexed_;  // by rule
  std::vector<config::NameList> lists_;        // which the keys below point into
  std::unordered_map<std::string_view, std::vector<std::uint32_t>> rules_by_entry_;
};

}  // namespace ringpipe
