// The server names of one lcore's flows, each kept once, and the lists that rules hold them to.
#pragma once

#include <array>
#include <string_view>

#include "config/model.hpp"
#include "stages/flows/hash_index.hpp"

namespace ringpipe {

// In lower case. It came from the wire, so it may hold any byte.
struct NameText {
  static constexpr std::size_t longest = 255;

  std::uint8_t size = 0;
  std::array<char, longest> letters{};

  [[nodiscard]] std::string_view view() const { return {letters.data(), size}; }
};

struct ServerName {
  // A bit for each NameSet of one rule table, so that no list is searched for each packet.
  std::uint32_t table = 0, asked = 0, found = 0;
  // The first rule of that table which a NameIndex has for it.
  std::uint32_t indexed_table = 0, first_rule = 0;
  std::uint32_t users = 0;  // when it is free: the next that is
  NameText text;
};

class NameStore {
 public:
  static std::size_t bytes_for(std::size_t flows);

  explicit NameStore(std::size_t flows);

  // HashIndex::none if there is no room.
  std::uint32_t acquire(std::string_view name);
  void release(std::uint32_t number);
  ServerName& operator[](std::uint32_t number) const { return names_[number]; }

 private:
  [[nodiscard]] std::uint32_t hash_of(std::string_view name) const;

  std::size_t capacity_;
  ZeroedArray<ServerName> names_;
  HashIndex index_;
  std::uint64_t seed_;
  std::uint32_t used_ = 0;
  std::uint32_t free_ = 0;
};

// Tries each entry of a NameList that would cover the name: ".", itself, and each ".suffix".
template <typename Predicate>
bool any_entry_for(std::string_view name, Predicate is_wanted) {
  bool found = is_wanted(".") || (!name.starts_with('.') && is_wanted(name));
  for (std::size_t dot = 0; !found && (dot = name.find('.', dot + 1)) != std::string_view::npos;)
    found = is_wanted(name.substr(dot));
  return found;
}

class NameSet {
 public:
  // It is set `position` of the rule table `table`, which is a number from 1 that no other has.
  NameSet(config::NameList names, std::uint32_t table, std::size_t position);

  [[nodiscard]] bool contains(ServerName& name) const {
    if (name.table == table_ && (name.asked & bit_) != 0) return (name.found & bit_) != 0;
    return search_and_note(name);
  }

 private:
  bool search_and_note(ServerName& name) const;
  [[nodiscard]] bool has(std::string_view entry) const;

  config::NameList names_;
  std::vector<std::uint32_t> slots_;  // 0, or a position in names_ from 1
  std::uint32_t table_;
  std::uint32_t bit_;  // 0 past the 32nd set
};

}  // namespace ringpipe
