#include "stages/recording/note.hpp"

#include <sstream>

#include <fmt/core.h>

#include "stages/base/drop_reason.hpp"

namespace ringpipe::recording {
namespace {

constexpr std::string_view prefix = "ringpipe ";

struct Words {
  std::string operator()(note::Recording /*nothing*/) const { return "recording"; }
  std::string operator()(const Loss& loss) const {
    return fmt::format("{} {} {}", loss.is_at_input ? "missed" : "lost", loss.packets, loss.first);
  }
  std::string operator()(const note::Cut& cut) const {
    const FlowKey& key = cut.key;
    return fmt::format("cut {} {} {} {}", drop_reasons[cut.reason].name, key.proto,
                       to_text(key.src, key.family), to_text(key.dst, key.family)) +
           (key.has_ports ? fmt::format(" {} {}", key.src_port.value(), key.dst_port.value()) : "");
  }
  std::string operator()(const note::Tunnels& tunnels) const { return "tunnels " + tunnels.ports; }
  std::string operator()(const note::Label& label) const {
    return fmt::format("name {} {}", to_text(label.address, label.family), label.text);
  }
};

std::optional<note::Cut> read_cut(std::istream& words) {
  std::string reason, src_text, dst_text;
  unsigned protocol = 0;
  words >> reason >> protocol >> src_text >> dst_text;
  const auto* const row = std::ranges::find(drop_reasons, reason, &DropReasonRow::name);
  const auto src = config::parse_address(src_text), dst = config::parse_address(dst_text);
  if (row == drop_reasons.end() || !src || !dst) return std::nullopt;
  std::uint16_t src_port = 0, dst_port = 0;
  const bool has_ports = static_cast<bool>(words >> src_port >> dst_port);
  return note::Cut{{src->address, dst->address, Be16{src_port}, Be16{dst_port},
                    static_cast<std::uint8_t>(protocol), src->family, has_ports},
                   static_cast<std::uint8_t>(row - drop_reasons.begin())};
}

std::string rest_of(std::istream& words) {
  std::string rest;
  std::getline(words >> std::ws, rest);
  return rest;
}

}  // namespace

std::string to_comment(const Note& note) {
  return std::string{prefix} + std::visit(Words{}, note.says);
}

std::optional<Note> parse_note(Time time, std::string_view comment) {
  if (!comment.starts_with(prefix)) return std::nullopt;
  std::istringstream words{std::string{comment.substr(prefix.size())}};
  std::string kind;
  words >> kind;
  if (kind == "recording") return Note{time};
  if (kind == "tunnels") return Note{time, note::Tunnels{rest_of(words)}};
  if (std::string text; kind == "name" && words >> text) {
    if (const std::optional<config::Prefix> host = config::parse_address(text))
      return Note{time, note::Label{host->address, host->family, rest_of(words)}};
  }
  if (Loss loss{.last = time, .is_at_input = kind == "missed"};
      (kind == "lost" || kind == "missed") && words >> loss.packets >> loss.first)
    return Note{time, loss};
  if (const std::optional<note::Cut> cut = kind == "cut" ? read_cut(words) : std::nullopt)
    return Note{time, *cut};
  return std::nullopt;
}

}  // namespace ringpipe::recording
