#include "stages/rules/rule_index.hpp"

#include <algorithm>
#include <map>
#include <utility>

namespace ringpipe {
namespace {

// Up to here, trying each rule is faster than an index.
constexpr std::size_t few_rules = 2;
// Up to here, hash tables are faster than the bit vectors that would replace them.
constexpr std::size_t most_tables = 3;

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

// Hash tables where a few will do, and otherwise as many sets of bit vectors as it takes.
void RuleIndex::build_classifiers(PerFamily& family) {
  constexpr std::size_t most_entries = acl::BitVectors::most_entries;
  family.tables = acl::ExactTable::cover(family.entries, most_tables);
  if (!family.tables.empty()) return;
  std::map<std::uint64_t, std::vector<acl::NumberedEntry>> shapes;
  for (acl::NumberedEntry& numbered : std::exchange(family.entries, {}))
    shapes[acl::shape_of(numbered.entry)].push_back(std::move(numbered));
  std::vector<acl::NumberedEntry> rest;
  for (auto& [shape, alike] : shapes) {
    // Though all of them needed too many tables, a large group of one shape may not.
    std::vector<acl::ExactTable> tables;
    if (alike.size() > most_entries) tables = acl::ExactTable::cover(alike, most_tables);
    if (tables.empty()) std::ranges::move(alike, std::back_inserter(rest));
    std::ranges::move(tables, std::back_inserter(family.tables));
  }
  for (std::span left{rest}; !left.empty();) {
    const std::span part = left.first(std::min(left.size(), most_entries));
    family.bit_vectors.emplace_back(std::vector(part.begin(), part.end()));
    left = left.subspan(part.size());
  }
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
    for (const acl::BitVectors& bit_vectors : families_[family].bit_vectors) consult(bit_vectors);
  }
}

}  // namespace ringpipe
