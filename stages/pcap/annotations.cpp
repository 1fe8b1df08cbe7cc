#include "stages/pcap/annotations.hpp"

#include <array>

#include <fmt/format.h>

#include "stages/base/interface_names.hpp"
#include "stages/pcap/format.hpp"

namespace ringpipe::pcap {
namespace {

constexpr std::size_t overhead = 96;  // of an entry, so that tiny ones are bounded too

void append(Annotations::Encoded& to, const Annotations::Encoded& more) {
  to.insert(to.end(), more.begin(), more.end());
}

std::string_view name_among(Bytes options) {
  for (std::size_t at = 0, size = 0; at + 4 <= options.size(); at += 4 + padded(size)) {
    size = load<std::uint16_t>(&options[at + 2]);
    if (load<std::uint16_t>(&options[at]) == option::interface_name)
      return {reinterpret_cast<const char*>(options.data()) + at + 4, size};
  }
  return {};
}

}  // namespace

Annotations::~Annotations() {
  for (const auto& [number, options] : interfaces_) interface_names.release(number);
}

bool Annotations::afford(Kind kind, std::size_t bytes) {
  seen_.insert(kind);
  const bool fits = bytes_ + bytes + overhead <= most_bytes;
  fits ? void(bytes_ += bytes + overhead) : void(lost_.insert(kind));
  return fits;
}

std::uint32_t Annotations::add_interface(Encoded options) {
  const std::scoped_lock lock{mutex_};
  if (const auto known = interface_numbers_.find(options); known != interface_numbers_.end())
    return known->second;
  if (!afford(Kind::interface_names, options.size())) return 0;
  const std::uint32_t number = interface_names.add(name_among(options));
  if (number == 0) {
    lost_.insert(Kind::interface_names);
    return 0;
  }
  interfaces_[number] = &interface_numbers_.emplace(std::move(options), number).first->first;
  return number;
}

std::uint32_t Annotations::add_comments(Encoded options) {
  // Many times what a run can have in flight, unless its comments are near their longest.
  constexpr std::size_t most_comments = std::size_t{1} << 18;
  const std::scoped_lock lock{mutex_};
  seen_.insert(Kind::comments);
  comment_bytes_ += comments_.emplace_back(std::move(options)).size();
  for (; comment_bytes_ > most_bytes || comments_.size() > most_comments; ++first_comment_) {
    comment_bytes_ -= comments_.front().size();
    comments_.pop_front();
  }
  return first_comment_ + comments_.size() - 1;
}

void Annotations::add_block(Kind kind, Encoded block) {
  const std::scoped_lock lock{mutex_};
  if (!known_blocks_.contains(block) && afford(kind, block.size()))
    blocks_.push_back(&*known_blocks_.insert(std::move(block)).first);
}

void Annotations::add_file_comments(const Encoded& options) {
  const std::scoped_lock lock{mutex_};
  if (known_blocks_.contains(options) || !afford(Kind::comments, 2 * options.size())) return;
  known_blocks_.insert(options);
  if (file_comments_.size() + options.size() <= 8 * most_bytes_of_a_packet)
    return append(file_comments_, options);
  lost_.insert(Kind::comments);
}

void Annotations::note(Kind kind) {
  const std::scoped_lock lock{mutex_};
  seen_.insert(kind);
}

void Annotations::note_lost(Kind kind) {
  const std::scoped_lock lock{mutex_};
  seen_.insert(kind);
  lost_.insert(kind);
}

Annotations::Encoded Annotations::interface(std::uint32_t number) const {
  const std::scoped_lock lock{mutex_};
  if (const auto known = interfaces_.find(number); known != interfaces_.end())
    return *known->second;
  Encoded options;
  if (const InterfaceNames::Text name = interface_names.text_of(number); name[0] != 0)
    add_option(options, option::interface_name, std::string_view{name.data()});
  return options;
}

void Annotations::append_comments(std::uint32_t number, Encoded& options) {
  const std::scoped_lock lock{mutex_};
  const std::uint32_t index = number - first_comment_;
  if (index < comments_.size()) return append(options, comments_[index]);
  lost_.insert(Kind::comments);
}

Annotations::Encoded Annotations::file_comments() const {
  const std::scoped_lock lock{mutex_};
  return file_comments_;
}

void Annotations::append_blocks(std::size_t& next, Encoded& blocks) const {
  const std::scoped_lock lock{mutex_};
  for (; next < blocks_.size(); ++next) append(blocks, *blocks_[next]);
}

std::string Annotations::lost(bool output_is_pcapng) const {
  constexpr auto words = std::to_array<std::string_view>(
      {"TLS secrets", "name resolution", "comments", "interface names", "packet directions"});
  const std::scoped_lock lock{mutex_};
  std::vector<std::string_view> kinds;
  for (const Kind kind : output_is_pcapng ? lost_ : seen_)
    kinds.push_back(words.at(static_cast<std::size_t>(kind)));
  return fmt::format("{}", fmt::join(kinds, ", "));
}

}  // namespace ringpipe::pcap
