#include "pipeline/recall/slices.hpp"

#include <filesystem>

#include "config/problem.hpp"

namespace ringpipe::recall {

using recording::Index;

std::optional<Index> Slices::next(bool is_growing) {
  if (has_ended_) return std::nullopt;
  try {
    std::optional<Index> index = scanner_ ? std::nullopt : next_stored();
    return index || has_ended_ ? std::move(index) : next_scanned(is_growing);
  } catch (const std::runtime_error& error) {
    has_ended_ = true;
    shelf_.folder.stamp_of(capture_.name) == 0 ? shelf_.shortfall.note_expired()
                                               : shelf_.shortfall.note_fault(error.what());
    return std::nullopt;
  }
}

void Slices::distrust_last() {
  capture_.indexes.resize(--next_index_);
  is_damaged_ = true;
}

void Slices::check_indexes() {
  const auto unsound = drop_unsound_indexes(shelf_.folder, capture_, false);
  is_damaged_ = !unsound.empty();
  std::error_code gone;
  const std::string path = shelf_.folder.path_of(capture_.name);
  if (is_damaged_ && capture_.sequence != 0 &&
      std::filesystem::file_size(path, gone) < unsound.back().end)
    shelf_.shortfall.note_fault(config::quote(path) + " is shorter than it was");
}

std::optional<Index> Slices::next_stored() {
  std::vector<recording::IndexName>& indexes = capture_.indexes;
  const auto is_wanted = [this](const recording::IndexName& it) {
    return it.last >= shelf_.since && it.first <= shelf_.until;
  };
  // A recording's closed file never changes, so it need not even be looked at.
  if (capture_.sequence != 0 && !is_damaged_ && !indexes.empty() && indexes.back().stamp != 0 &&
      std::ranges::none_of(indexes, is_wanted)) {
    has_ended_ = true;
    return std::nullopt;
  }
  if (!std::exchange(is_checked_, true)) check_indexes();
  while (next_index_ < indexes.size()) {
    const recording::IndexName& name = indexes[next_index_++];
    try {
      if (is_wanted(name)) return shelf_.folder.open_index(name);
    } catch (const recording::DamagedIndex&) {
      distrust_last();
    }
  }
  has_ended_ = is_fully_indexed(shelf_.folder, capture_);
  return std::nullopt;
}

void Slices::start_scanning(bool is_growing) {
  if (previous_ && capture_.indexes.empty() && previous_->name != shelf_.last_scanned)
    prime(shelf_.indexer(), shelf_.folder, *previous_);
  shelf_.last_scanned = capture_.name;
  const recording::Scanner::Setting setting{.is_growing = is_growing, .adopts_tunnels = true};
  try {
    std::optional<Index> earlier;
    if (!capture_.indexes.empty()) earlier = shelf_.folder.open_index(capture_.indexes.back());
    scanner_.emplace(shelf_.folder, capture_, shelf_.indexer(), setting,
                     earlier ? &*earlier : nullptr);
  } catch (const recording::DamagedIndex&) {
    scanner_.emplace(shelf_.folder, capture_, shelf_.indexer(), setting, nullptr);
  }
}

std::optional<Index> Slices::next_scanned(bool is_growing) {
  const bool is_first = !scanner_;
  if (is_first) start_scanning(is_growing);
  recording::Scanner& scanner = scanner_.value();
  scanner.set_growing(is_growing);
  const std::optional<recording::IndexContents> contents = scanner.next_slice();
  // A recording's file ends in part of a packet only after a crash, or while it is being written.
  const bool is_torn =
      capture_.sequence != 0 && (scanner.fault().find("cut off") != std::string::npos ||
                                 scanner.fault().ends_with("is empty"));
  if (!scanner.fault().empty() && !is_torn &&
      (scanner.is_capture() || recording::Folder::is_named_as_capture(capture_.name)))
    shelf_.shortfall.note_fault(scanner.fault());
  constexpr std::uint64_t worth_an_index = 16 << 20;
  if (is_first && contents &&
      (is_damaged_ ||
       (!is_growing && contents->slice.end - contents->slice.begin > worth_an_index)))
    shelf_.shortfall.note_unindexed(is_damaged_);
  has_ended_ = scanner.has_ended();
  if (contents) first_scanned_ = std::min(first_scanned_, contents->slice.first);
  if (is_growing && capture_.sequence != 0 && shelf_.folder.is_being_written(capture_.name))
    shelf_.shortfall.note_span(first_scanned_, wall_time(), true);
  if (!contents) return std::nullopt;
  shelf_.shortfall.note_span(contents->slice.first, contents->slice.last,
                             capture_.is_from_recorder());
  return Index{encode_index(*contents)};
}

}  // namespace ringpipe::recall
