// Turns a rule into entries for the classifiers: conjunctions of one interval a column.
#pragma once

#include <vector>

#include "stages/packet/headers.hpp"

namespace ringpipe::acl {

// What the classifier reads, in network order. It starts with a FlowKey, so where rules use nothing
// else the parser's own serves as the key.
struct Key {
  static constexpr std::uint16_t absent = 0xffff;
  // `tunnels` has room for the first seven, and says whether there is none at all.
  static constexpr std::uint8_t no_tunnel = 0x80, indexed_tunnels = 0x7f;

  FlowKey outer;
  FlowKey inner;
  Be16 ethertype;
  std::uint8_t port = 0;
  std::uint8_t tunnels = 0;
  std::array<Be16, 2> vlans;
  std::uint32_t vni = 0;
  std::uint8_t fragment = 0;
  std::uint8_t malformed = 0;
  Be16 spare;
};

// False if the packet has more tags or VNIs than a key holds.
bool fill_key(Key& key, const Headers& headers, config::PortId port);

struct Column {
  enum class Kind { range, prefix, bits };

  std::size_t offset;
  std::size_t size;
  Kind kind;
};

// Every column of Key, in order.
const std::vector<Column>& columns();

// For a column of bits, `low` is their value and `high` their mask.
struct Condition {
  std::size_t offset;
  std::uint32_t low;
  std::uint32_t high;
};
using Entry = std::vector<Condition>;

// Null if the entry takes any value there.
const Condition* condition_on(const Entry& entry, const Column& column);

// A bit for each field by which the entry selects few packets.
std::uint64_t shape_of(const Entry& entry);

struct NumberedEntry {
  Entry entry;
  std::uint32_t number;  // the lowest that matches wins
};

struct Expansion {
  std::vector<Entry> entries;
  bool exact = true;  // otherwise keys were left out, and the entries match more than the rule
};

// For packets whose outer IP is of `family`, in at most `most_entries`.
Expansion expand(const config::Rule& rule, Family family, std::size_t most_entries);

}  // namespace ringpipe::acl
