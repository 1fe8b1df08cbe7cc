#include "stages/rules/acl_trie.hpp"

#include <algorithm>
#include <bit>
#include <map>
#include <set>
#include <stdexcept>
#include <string>

#include <rte_acl.h>
#include <rte_log.h>

#include "stages/rules/acl_heap.hpp"

namespace ringpipe::acl {
namespace {

constexpr std::size_t protocol_offset = offsetof(Key, outer) + offsetof(FlowKey, proto);

// The classifier reads one byte, and then groups of four.
std::vector<Column> columns_for(std::span<const NumberedEntry> entries) {
  std::set<std::size_t> groups;
  for (const NumberedEntry& numbered : entries) {
    for (const Condition& condition : numbered.entry) {
      if (condition.offset != protocol_offset) groups.insert(condition.offset / 4);
    }
  }
  if (groups.empty()) groups.insert(protocol_offset / 4);
  std::vector<Column> chosen{{protocol_offset, 1, Column::Kind::range}};
  std::copy_if(columns().begin(), columns().end(), std::back_inserter(chosen),
               [&](const Column& column) { return groups.contains(column.offset / 4); });
  return chosen;
}

rte_acl_config layout_of(const std::vector<Column>& chosen) {
  constexpr std::array types{RTE_ACL_FIELD_TYPE_RANGE, RTE_ACL_FIELD_TYPE_MASK,
                             RTE_ACL_FIELD_TYPE_BITMASK};
  rte_acl_config layout{};
  layout.num_categories = 1;
  layout.max_size = 0;  // which makes DPDK split a trie early rather than let it grow
  std::uint8_t input = 0;
  for (const Column& column : chosen) {
    const auto index = static_cast<std::uint8_t>(layout.num_fields++);
    if (index != 0 && column.offset % 4 == 0) ++input;
    layout.defs[index] = {
        static_cast<std::uint8_t>(types.at(static_cast<std::size_t>(column.kind))),
        static_cast<std::uint8_t>(column.size), index, input,
        static_cast<std::uint32_t>(column.offset)};
  }
  return layout;
}

rte_acl_field field_of(const Entry& entry, const Column& column) {
  const Condition any{column.offset, 0,
                      column.kind == Column::Kind::bits ? 0 : ~0U >> (32 - 8 * column.size)};
  const Condition* const given = condition_on(entry, column);
  const Condition& condition = given != nullptr ? *given : any;
  rte_acl_field field{};
  field.value.u32 = condition.low;
  field.mask_range.u32 = column.kind == Column::Kind::prefix
                             ? std::countl_zero(condition.high - condition.low)
                             : condition.high;
  return field;
}

}  // namespace

std::vector<std::vector<NumberedEntry>> partition(std::vector<NumberedEntry> entries) {
  constexpr std::size_t harmless_paths = 1024;
  std::map<std::uint64_t, std::vector<NumberedEntry>> shapes;
  for (NumberedEntry& numbered : entries)
    shapes[shape_of(numbered.entry)].push_back(std::move(numbered));
  std::vector<std::vector<NumberedEntry>> groups;
  std::vector<std::size_t> paths;
  for (auto& shape : shapes) {
    std::vector<NumberedEntry>& alike = shape.second;
    const std::size_t factor = alike.size() + 1;
    std::size_t group = 0;
    while (group < groups.size() &&
           paths[group] * factor > std::max(harmless_paths, 2 * (groups[group].size() + factor)))
      ++group;
    groups.resize(std::max(groups.size(), group + 1));
    paths.resize(groups.size(), 1);
    paths[group] *= factor;
    std::move(alike.begin(), alike.end(), std::back_inserter(groups[group]));
  }
  return groups;
}

void Trie::Release::operator()(rte_acl_ctx* context) const { rte_acl_free(context); }

std::unique_ptr<Trie> Trie::build(std::span<const NumberedEntry> entries) {
  const std::vector<Column> chosen = columns_for(entries);
  // Given a name that is in use, DPDK would return the live context.
  static unsigned made = 0;
  const std::string name = "rules" + std::to_string(made++);
  // A guess. If it is too small the build fails, and the caller halves the entries.
  const std::size_t bytes = (2 << 20) + std::min<std::size_t>(entries.size() * 4096, 64 << 20);
  [[maybe_unused]] static const int quiet = rte_log_set_level_pattern("lib.acl", RTE_LOG_CRIT);
  const rte_acl_param parameters{name.c_str(), heap_with_room_for(bytes),
                                 static_cast<std::uint32_t>(RTE_ACL_RULE_SZ(chosen.size())),
                                 static_cast<std::uint32_t>(entries.size())};
  auto trie = std::make_unique<Trie>();
  trie->context_.reset(rte_acl_create(&parameters));
  if (!trie->context_) return nullptr;

  struct {
    rte_acl_rule_data data;
    std::array<rte_acl_field, RTE_ACL_MAX_FIELDS> fields;
  } rule{};
  for (const NumberedEntry& numbered : entries) {
    rule.data = {1, static_cast<std::int32_t>(RTE_ACL_MAX_PRIORITY - numbered.number),
                 numbered.number + 1};
    for (std::size_t i = 0; i < chosen.size(); ++i)
      rule.fields[i] = field_of(numbered.entry, chosen[i]);
    if (rte_acl_add_rules(trie->context_.get(), reinterpret_cast<const rte_acl_rule*>(&rule), 1) !=
        0) {
      throw std::runtime_error("the classifier refused a rule");
    }
  }
  const rte_acl_config layout = layout_of(chosen);
  return rte_acl_build(trie->context_.get(), &layout) == 0 ? std::move(trie) : nullptr;
}

void Trie::classify(const std::uint8_t** keys, std::uint32_t* results, std::size_t count) const {
  rte_acl_classify(context_.get(), keys, results, count, 1);
}

}  // namespace ringpipe::acl
