// DPDK's vectorised classifier, built over only the columns that its entries use.
#pragma once

#include <memory>
#include <span>

#include "stages/rules/acl_entries.hpp"

struct rte_acl_ctx;

namespace ringpipe::acl {

// Entries that select by different fields multiply in a trie: a thousand by source and a thousand
// by destination make a million paths. This deals them into groups that each stay small.
std::vector<std::vector<NumberedEntry>> partition(std::vector<NumberedEntry> entries);

class Trie {
 public:
  // Needs the EAL. Null if DPDK cannot build it.
  static std::unique_ptr<Trie> build(std::span<const NumberedEntry> entries);

  // For each key, one more than the number that it matches, or 0.
  void classify(const std::uint8_t** keys, std::uint32_t* results, std::size_t count) const;

 private:
  struct Release {
    void operator()(rte_acl_ctx* context) const;
  };

  std::unique_ptr<rte_acl_ctx, Release> context_;
};

}  // namespace ringpipe::acl
