// Reads typed settings out of the tree. A reader that finds a fault gives up on its own value, and
// the list or map around it notes the fault and carries on.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <string>
#include <vector>

#include "config/tree.hpp"

namespace ringpipe::config {

struct Document {
  std::string file;
  std::string directory;  // where relative paths start
  Problems problems{};
};

class Value;
using ValueReader = std::function<void(const Value&)>;

struct Field {
  std::string_view key;
  ValueReader read;
  bool required = false;
};

struct Unit {
  std::string_view suffix;  // in lower case
  double factor;
};

class Value {
 public:
  Value(const Node& node, Document& document, std::string_view key)
      : node_(node), document_(document), key_(key) {}

  [[nodiscard]] bool is_map() const { return node_.kind == Node::Kind::map; }
  [[nodiscard]] bool is_empty() const { return node_.kind == Node::Kind::empty; }
  [[nodiscard]] bool is_empty_list() const { return node_.kind == Node::Kind::list && size() == 0; }
  [[nodiscard]] bool has(std::string_view key) const;
  [[nodiscard]] std::size_t size() const { return node_.items.size() + node_.entries.size(); }
  [[nodiscard]] Place place() const { return {document_.file, node_.line, node_.column}; }

  // With ${VARIABLE} and ${VARIABLE:-default} expanded.
  [[nodiscard]] std::string text() const;
  [[nodiscard]] std::string name() const;
  [[nodiscard]] std::string path() const;
  [[nodiscard]] bool boolean() const;
  [[nodiscard]] std::uint64_t integer(std::uint64_t least, std::uint64_t most) const;
  template <typename Integer>
  void read_into(Integer& setting, std::uint64_t least, std::uint64_t most) const {
    setting = static_cast<Integer>(integer(least, most));
  }
  // A positive number and one of `units`, as in "1.5 ms"; the second result is the unit's index.
  [[nodiscard]] std::pair<double, std::size_t> quantity(const std::vector<Unit>& units,
                                                        std::string_view example) const;
  [[nodiscard]] std::chrono::nanoseconds duration() const;
  // At least 1, from "1500", "100MB" or "1GiB".
  [[nodiscard]] std::uint64_t byte_count() const;
  // The index of the word, in any case.
  [[nodiscard]] std::size_t choice(const std::vector<std::string_view>& words) const;
  // Equal for values that mean the same, so that a reload can tell what has changed.
  [[nodiscard]] std::string canonical(
      std::initializer_list<std::string_view> except_keys = {}) const;

  // A list, or one item written bare. An empty list is a fault.
  void each(const ValueReader& read) const;
  void entries(const std::function<void(const Value& key, const Value& value)>& read) const;
  // Reads a bare word as if it were a key with no value.
  void as_key(const ValueReader& read) const;
  // Reads a map in the order of `known`, and refuses other keys. `where` names the map.
  // False if it refused one, which may then be what seems to be missing.
  bool fields(std::string_view where, const std::vector<Field>& known) const;

  // The same value, whose `fields` also takes these.
  [[nodiscard]] Value with_fields(const std::vector<Field>& more) const {
    Value extended = *this;
    extended.extra_ = &more;
    return extended;
  }

  [[noreturn]] void fail(std::string_view message) const;
  [[noreturn]] void expected(std::string_view what) const;
  // Runs `read`, and notes its fault if it has one.
  void attempt(const ValueReader& read) const;

 private:
  const Node& node_;
  Document& document_;
  std::string_view key_;
  const std::vector<Field>* extra_ = nullptr;
};

}  // namespace ringpipe::config
