// The thread that writes a recording's indexes, so that sorting one never delays packets. In its
// spare time it makes those that earlier runs have left missing or damaged.
#pragma once

#include <condition_variable>

#include "stages/base/interruptible_thread.hpp"
#include "stages/recording/retention.hpp"
#include "stages/recording/scanner.hpp"

namespace ringpipe::recording {

class IndexKeeper {
 public:
  IndexKeeper(const Folder& folder, Retention& retention, std::size_t flows)
      : folder_(folder), retention_(retention), flows_(flows) {}
  ~IndexKeeper() { finish(); }

  void start() noexcept { thread_.start(); }
  // Makes the rest of that capture's index from the file itself.
  void mend(Capture capture);
  // If several wait already, it mends that capture later instead.
  void save(Capture capture, IndexContents contents);
  // Saves those that wait, and mends no more.
  void finish();

 private:
  struct Job {
    Capture capture;
    std::optional<IndexContents> contents{};
  };

  void run();
  void scan(const Capture& capture);

  const Folder& folder_;
  Retention& retention_;
  std::size_t flows_;
  std::mutex mutex_;
  std::condition_variable has_work_;
  std::deque<Job> to_save_, to_mend_;
  std::atomic<bool> is_finishing_{false};
  std::unique_ptr<Indexer> indexer_;
  InterruptibleThread thread_{"index", [this] { run(); }};
};

}  // namespace ringpipe::recording
