// Gives a capture's slices in turn: from their indexes where those are sound, and otherwise by
// reading the capture.
#pragma once

#include "pipeline/recall/shortfall.hpp"
#include "stages/recording/scanner.hpp"

namespace ringpipe::recall {

// What all of a search's readers share.
struct Shelf {
  recording::Indexer& indexer() {
    if (!made_indexer) made_indexer = std::make_unique<recording::Indexer>();
    return *made_indexer;
  }

  recording::Folder folder;
  Time since, until;  // slices outside are passed over
  Shortfall shortfall{};
  std::unique_ptr<recording::Indexer> made_indexer{};
  std::string last_scanned{};
};

class Slices {
 public:
  // `previous` is the recording's file before it, if any.
  Slices(Shelf& shelf, recording::Capture capture, std::optional<recording::Capture> previous)
      : shelf_(shelf), capture_(std::move(capture)), previous_(std::move(previous)) {}

  // None if no more is there now. If the capture `is_growing`, more may come.
  std::optional<recording::Index> next(bool is_growing);
  // After the last one has turned out to be damaged. The next one then begins no later than it did.
  void distrust_last();

  [[nodiscard]] const recording::Capture& capture() const { return capture_; }
  // Whether the last slice went as far as the file did then.
  [[nodiscard]] bool is_at_end_for_now() const { return scanner_ && scanner_->is_waiting(); }
  [[nodiscard]] bool has_ended() const { return has_ended_; }

 private:
  std::optional<recording::Index> next_stored();
  void check_indexes();
  std::optional<recording::Index> next_scanned(bool is_growing);
  void start_scanning(bool is_growing);

  Shelf& shelf_;
  recording::Capture capture_;
  std::optional<recording::Capture> previous_;
  std::size_t next_index_ = 0;
  Time first_scanned_ = never;
  bool is_checked_ = false, is_damaged_ = false, has_ended_ = false;
  std::optional<recording::Scanner> scanner_;
};

}  // namespace ringpipe::recall
