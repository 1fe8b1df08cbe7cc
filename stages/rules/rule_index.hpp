// Finds, for a whole burst, the first of a list of rules that each packet may match.
#pragma once

#include "stages/packet/packet.hpp"
#include "stages/rules/bit_vectors.hpp"
#include "stages/rules/exact_table.hpp"

namespace ringpipe {

class RuleIndex {
 public:
  // Where the index cannot tell, and the rules have to be tried in turn.
  static constexpr std::uint32_t unknown = ~0U;

  // One rule's entries for each outer family.
  using Expansions = std::array<acl::Expansion, 3>;

  // Each parse stage has its own.
  struct Scratch {
    std::array<acl::Key, Burst::capacity> keys;
    std::array<std::array<const std::uint8_t*, Burst::capacity>, 3> pointers{};
    std::array<std::array<std::uint16_t, Burst::capacity>, 3> packets{};
    std::array<std::uint32_t, Burst::capacity> results{};
  };

  void add(Expansions rule);
  void build();

  // For each packet: a position in the list, the list's length if none can match, or `unknown`.
  void search(const Burst& burst, Scratch& scratch, std::uint32_t* positions) const;

 private:
  struct PerFamily {
    std::vector<acl::NumberedEntry> entries;
    std::vector<acl::ExactTable> tables;
    std::vector<acl::BitVectors> bit_vectors;
    std::uint32_t otherwise = unknown;  // the first rule that takes the whole family
  };

  static void build_classifiers(PerFamily& family);

  std::array<PerFamily, 3> families_;
  std::uint32_t size_ = 0;

  bool built_ = false;
  bool needs_keys_ = false;
  bool reads_tags_ = false;
};

}  // namespace ringpipe
