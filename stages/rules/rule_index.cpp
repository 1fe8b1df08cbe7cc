#include "stages/rules/rule_index.hpp"

#include <algorithm>
#include <stdexcept>

namespace ringpipe {
namespace {

// Up to here, trying each rule is faster than an index.
constexpr std::size_t few_rules = 2;
// Up to here, hash tables are faster than the one trie that would replace them.
constexpr std::size_t most_tables_for_a_trie = 3;

}  // namespace

void RuleIndex::add(Expansions rule) {
  for (std::size_t i = 0; i < families_.size(); ++i) {
    PerFamily& family = families_[i];
    for (acl::Entry& entry : rule[i].entries) {
      if (family.otherwise != unknown) break;
      if (entry.empty()) {
        family.otherwise = size_;
        break;
      }
      for (const acl::Condition& condition : entry) {
        needs_keys_ = needs_keys_ || condition.offset >= sizeof(FlowKey);
        reads_tags_ = reads_tags_ || (condition.offset >= offsetof(acl::Key, vlans) &&
                                      condition.offset <= offsetof(acl::Key, vni));
      }
      family.entries.push_back({std::move(entry), size_});
    }
  }
  ++size_;
}

void RuleIndex::build() {
  built_ = size_ > few_rules;
  for (PerFamily& family : families_) {
    family.otherwise = std::min(family.otherwise, size_);
    if (built_) build_classifiers(family);
  }
}

// Hash tables where a few will do, else bit vectors, and tries for what is too large for those.
void RuleIndex::build_classifiers(PerFamily& family) {
  family.tables = acl::ExactTable::cover(family.entries, most_tables_for_a_trie);
  if (!family.tables.empty() || family.entries.empty()) return;
  if (family.entries.size() <= acl::BitVectors::most_entries) {
    std::ranges::stable_sort(family.entries, {},
                             [](const acl::NumberedEntry& it) { return acl::shape_of(it.entry); });
    family.bit_vectors.emplace(std::move(family.entries));
    return;
  }
  // Though all of them needed too many tables, a group of one shape may not.
  for (const auto& group : acl::partition(std::move(family.entries))) {
    std::vector<acl::ExactTable> tables = acl::ExactTable::cover(group, most_tables_for_a_trie);
    if (tables.empty()) build_tries(group, family);
    std::move(tables.begin(), tables.end(), std::back_inserter(family.tables));
  }
}

void RuleIndex::build_tries(std::span<const acl::NumberedEntry> entries, PerFamily& family) {
  if (std::unique_ptr<acl::Trie> trie = acl::Trie::build(entries)) {
    return family.tries.push_back(std::move(trie));
  }
  if (entries.size() == 1) throw std::runtime_error("no memory is left for the rules");
  build_tries(entries.first(entries.size() / 2), family);
  build_tries(entries.subspan(entries.size() / 2), family);
}

void RuleIndex::search(const Burst& burst, Scratch& scratch, std::uint32_t* positions) const {
  if (!built_) {
    std::fill_n(positions, burst.size, unknown);
    return;
  }
  std::array<std::size_t, 3> counts{};
  for (std::size_t i = 0; i < burst.size; ++i) {
    const Headers& headers = burst.headers[i];
    const void* key = &headers.outer;
    if (needs_keys_) {
      key = &scratch.keys[i];
      if (!fill_key(scratch.keys[i], headers, burst.packets[i]->port) && reads_tags_) {
        positions[i] = unknown;
        continue;
      }
    }
    const auto family = static_cast<std::size_t>(headers.outer.family);
    const std::size_t slot = counts[family]++;
    positions[i] = families_[family].otherwise;
    scratch.pointers[family][slot] = static_cast<const std::uint8_t*>(key);
    scratch.packets[family][slot] = i;
  }
  for (std::size_t family = 0; family < families_.size(); ++family) {
    if (counts[family] == 0) continue;
    const auto consult = [&](const auto& classifier) {
      classifier.classify(scratch.pointers[family].data(), scratch.results.data(), counts[family]);
      for (std::size_t slot = 0; slot < counts[family]; ++slot) {
        std::uint32_t& position = positions[scratch.packets[family][slot]];
        position = std::min(position, scratch.results[slot] - 1);  // no match wraps to the largest
      }
    };
    for (const acl::ExactTable& table : families_[family].tables) consult(table);
    if (const auto& bit_vectors = families_[family].bit_vectors) consult(*bit_vectors);
    for (const auto& trie : families_[family].tries) consult(*trie);
  }
}

}  // namespace ringpipe
