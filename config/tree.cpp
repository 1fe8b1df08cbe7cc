// Builds the tree from yaml-cpp's events. Its own node type hides duplicate keys, ignores merges
// and lets aliases form cycles.
#include "config/tree.hpp"

#include <algorithm>
#include <array>
#include <map>
#include <set>
#include <sstream>

#include <fmt/core.h>
#include <yaml-cpp/eventhandler.h>
#include <yaml-cpp/exceptions.h>
#include <yaml-cpp/parser.h>

#include "config/limits.hpp"
#include "config/text.hpp"

namespace ringpipe::config {
namespace {

const std::string too_deep = fmt::format("nested deeper than the limit of {}", limits::nesting);

class TreeBuilder final : public YAML::EventHandler {
 public:
  TreeBuilder(const std::string& file, Problems& problems) : file_(file), problems_(problems) {}

  [[nodiscard]] Tree root() const { return root_; }

  void OnDocumentStart(const YAML::Mark& mark) override { document_start_ = mark; }
  void OnDocumentEnd() override {}
  void OnNull(const YAML::Mark& mark, YAML::anchor_t anchor) override {
    if (open_.empty()) return;
    begin(Node::Kind::empty, mark, anchor);
    end();
  }
  void OnAlias(const YAML::Mark& mark, YAML::anchor_t anchor) override {
    const auto found = anchors_.find(anchor);
    if (found == anchors_.end()) throw Error(place(mark), "this alias is inside its own anchor");
    if (open_.size() + found->second.depth > limits::nesting) throw Error(place(mark), too_deep);
    charge(found->second.size, mark);
    attach(found->second);
  }
  void OnScalar(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                const std::string& text) override {
    if (!is_utf8(text)) {
      problems_.add(place(mark), quote(text) + " is not UTF-8; save the file as UTF-8");
    }
    begin(Node::Kind::scalar, mark, anchor).text = text;
    charge({0, text.size()}, mark);
    end();
  }
  void OnSequenceStart(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                       YAML::EmitterStyle::value /*style*/) override {
    begin(Node::Kind::list, mark, anchor);
  }
  void OnSequenceEnd() override { end(); }
  void OnMapStart(const YAML::Mark& mark, const std::string& /*tag*/, YAML::anchor_t anchor,
                  YAML::EmitterStyle::value /*style*/) override {
    begin(Node::Kind::map, mark, anchor);
  }
  void OnMapEnd() override { end(); }

 private:
  struct Size {
    std::size_t values = 0;
    std::size_t bytes = 0;
  };
  struct Finished {
    Tree node;
    Size size;
    std::size_t depth;
  };
  struct Open {
    Node node;
    YAML::anchor_t anchor;
    Size total_before;
    std::size_t depth = 1;
  };

  [[nodiscard]] Place place(const YAML::Mark& mark) const {
    return {file_, mark.line + 1, mark.column + 1};
  }
  [[nodiscard]] Place place(const Node& node) const { return {file_, node.line, node.column}; }

  void charge(Size size, const YAML::Mark& mark) {
    total_ = {total_.values + size.values, total_.bytes + size.bytes};
    if (total_.values <= limits::values && total_.bytes <= limits::expanded_bytes) return;
    throw Error(place(mark),
                fmt::format("past the limit of {} values or {} MiB, with aliases expanded",
                            limits::values, limits::expanded_bytes >> 20));
  }

  Node& begin(Node::Kind kind, const YAML::Mark& mark, YAML::anchor_t anchor) {
    if (root_) {
      throw Error(place(document_start_), "a second YAML document starts here; a file holds one");
    }
    if (open_.size() >= limits::nesting) throw Error(place(mark), too_deep);
    open_.push_back({{kind, mark.line + 1, mark.column + 1}, anchor, total_});
    charge({1, 0}, mark);
    return open_.back().node;
  }

  void end() {
    Open closing = std::move(open_.back());
    open_.pop_back();
    if (closing.node.kind == Node::Kind::map) pair_up(closing.node);
    const Size size{total_.values - closing.total_before.values,
                    total_.bytes - closing.total_before.bytes};
    const Finished finished{std::make_shared<Node>(std::move(closing.node)), size, closing.depth};
    if (closing.anchor != YAML::NullAnchor) anchors_.insert_or_assign(closing.anchor, finished);
    attach(finished);
  }

  void attach(const Finished& child) {
    if (open_.empty()) {
      root_ = child.node;
      return;
    }
    open_.back().depth = std::max(open_.back().depth, child.depth + 1);
    open_.back().node.items.push_back(child.node);
    refuse_excess(*child.node);
  }

  // Here rather than in the loader, so that the rest of a long file is not read first.
  void refuse_excess(const Node& latest) const {
    if (open_.size() != 2 || open_[0].node.items.empty()) return;
    const std::string& section = open_[0].node.items.back()->text;
    const std::size_t items = open_[1].node.items.size();
    if (section == "rules" && items > limits::rules)
      throw Error(place(latest), fmt::format("more rules than the limit of {}", limits::rules));
    // Keys, values and merges are all items here; the loader makes the exact count.
    if (section == "ports" && items > 4 * limits::ports)
      throw Error(place(latest), fmt::format("more ports than the limit of {}", limits::ports));
  }

  // A map's keys and values arrive in turn, as items.
  void pair_up(Node& node) {
    std::map<std::string_view, int> lines;
    std::vector<Tree> merged;
    for (std::size_t i = 0; i + 1 < node.items.size(); i += 2) {
      const Tree& key = node.items[i];
      const Tree& value = node.items[i + 1];
      if (key->kind != Node::Kind::scalar) {
        problems_.add(place(*key), "a key must be text; put it in quotes");
      } else if (key->text == "<<" && value->kind == Node::Kind::list) {
        merged.insert(merged.end(), value->items.begin(), value->items.end());
      } else if (key->text == "<<") {
        merged.push_back(value);
      } else if (const auto first = lines.emplace(key->text, key->line); !first.second) {
        problems_.add(place(*key), fmt::format("duplicate key {}; it is first on line {}",
                                               quote(key->text), first.first->second));
      } else {
        node.entries.push_back({key, value});
      }
    }
    for (const Tree& source : merged) {
      if (source->kind != Node::Kind::map) problems_.add(place(node), "<< can only merge a map");
      for (const Node::Entry& entry : source->entries) {
        if (lines.emplace(entry.key->text, 0).second) node.entries.push_back(entry);
      }
    }
    node.items = {};
  }

  const std::string& file_;
  Problems& problems_;
  std::vector<Open> open_;
  std::map<YAML::anchor_t, Finished> anchors_;
  Size total_;
  YAML::Mark document_start_;
  Tree root_;
};

// What comes with text that is copied from a web page or a chat, and that YAML takes for content.
struct Lookalike {
  std::string_view bytes, name;
};
constexpr auto lookalikes = std::to_array<Lookalike>({
    {"\u00a0", "a no-break space"},
    {"\u202f", "a no-break space"},
    {"\u2007", "a no-break space"},
    {"\u2002", "a typographic space"},
    {"\u2003", "a typographic space"},
    {"\u2009", "a typographic space"},
    {"\u3000", "a typographic space"},
    {"\u200b", "a zero-width space"},
    {"\u201c", "a curly quote"},
    {"\u201d", "a curly quote"},
    {"\u2018", "a curly quote"},
    {"\u2019", "a curly quote"},
    {"\u2013", "a dash that is no hyphen"},
});

// Refuses what yaml-cpp would misread, or take long over.
void check_characters(std::string_view text, const std::string& file) {
  Place place{file, 1, 0};
  std::size_t brackets = 0;
  bool indenting = true;
  for (std::size_t at = 0; at < text.size(); ++at) {
    const char letter = text[at];
    ++place.column;
    if (letter == '\n') {
      ++place.line;
      place.column = 0;
      indenting = true;
      continue;
    }
    if (letter != '\t' && static_cast<std::uint8_t>(letter) < 0x20) {
      throw Error(place, "a control character; this is not a YAML text file");
    }
    if (indenting && (letter == '\t' || text.substr(at, 2) == "\xc2\xa0")) {
      const std::string_view rest = trim(text.substr(at, text.find('\n', at) - at));
      if (!rest.empty() && !rest.starts_with('#')) {
        throw Error(place, fmt::format("a {} indents this line; YAML takes only spaces",
                                       letter == '\t' ? "tab" : "no-break space"));
      }
    }
    indenting = indenting && letter == ' ';
    if (letter == '[' || letter == '{') ++brackets;
    if ((letter == ']' || letter == '}') && brackets > 0) --brackets;
    // Generous, since this count includes comments and strings. The builder's is exact.
    if (brackets > 100 * limits::nesting) throw Error(place, too_deep);
  }
}

// yaml-cpp takes a tab for indentation even on a line that holds nothing else.
std::string without_leading_tabs(std::string text) {
  bool indenting = true;
  for (char& letter : text) {
    if (indenting && letter == '\t') letter = ' ';
    indenting = letter == '\n' || (indenting && letter == ' ');
  }
  return text;
}

std::string syntax_hint(const std::string& text, int line) {
  std::istringstream lines{text};
  std::string content;
  for (int i = 0; i <= line; ++i) std::getline(lines, content);
  if (const std::size_t star = content.find("*.");
      star != std::string::npos && (star == 0 || content[star - 1] != '"'))
    return R"(; YAML takes a * for an alias, so quote a name like "*.example.com")";
  return content.find("${") == std::string::npos ? "" : "; inside { } or [ ], quote \"${...}\"";
}

}  // namespace

std::optional<std::string> sign_of_pasting(std::string_view text, const std::string& file) {
  for (int number = 1; !text.empty(); ++number) {
    const std::string_view line = text.substr(0, text.find('\n'));
    text.remove_prefix(std::min(line.size() + 1, text.size()));
    if (trim(line).starts_with("```") || trim(line).starts_with("~~~")) {
      return located({file, number, 1},
                     "this line is a Markdown fence, as in text pasted from a page or a chat; "
                     "remove it and its partner");
    }
    for (const Lookalike& lookalike : lookalikes) {
      const std::size_t at = line.substr(0, line.find('#')).find(lookalike.bytes);
      if (at == std::string_view::npos) continue;
      return located({file, number, static_cast<int>(at) + 1},
                     fmt::format("here is {}, as in text pasted from a page or a chat; replace "
                                 "each with the plain character",
                                 lookalike.name));
    }
  }
  return std::nullopt;
}

Tree parse_yaml(const std::string& text, const std::string& file, Problems& problems) {
  check_characters(text, file);
  std::istringstream stream{without_leading_tabs(text)};
  TreeBuilder builder{file, problems};
  try {
    YAML::Parser parser{stream};
    // Bounded, because on a stray comma yaml-cpp reports empty documents for ever.
    for (int documents = 0; parser.HandleNextDocument(builder); ++documents) {
      if (documents == 8) throw Error({file}, "not valid YAML: a stray comma or document marker");
    }
  } catch (const YAML::Exception& error) {
    throw Error({file, error.mark.line + 1, error.mark.column + 1},
                "not valid YAML: " + printable(error.msg) + syntax_hint(text, error.mark.line));
  }
  if (!builder.root()) throw Error({file, 1, 1}, "the file is empty; it needs ports and rules");
  return builder.root();
}

Tree scalar(std::string text) {
  return std::make_shared<Node>(Node{.kind = Node::Kind::scalar, .text = std::move(text)});
}

Tree list(std::vector<Tree> items) {
  return std::make_shared<Node>(Node{.kind = Node::Kind::list, .items = std::move(items)});
}

Tree map(const std::vector<std::pair<std::string, Tree>>& entries) {
  Node node{.kind = Node::Kind::map};
  for (const auto& entry : entries) node.entries.push_back({scalar(entry.first), entry.second});
  return std::make_shared<Node>(std::move(node));
}

}  // namespace ringpipe::config
