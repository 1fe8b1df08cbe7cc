#include "stages/recording/index_keeper.hpp"

#include "config/problem.hpp"
#include "stages/base/log.hpp"

namespace ringpipe::recording {

void IndexKeeper::mend(Capture capture) {
  const std::scoped_lock lock{mutex_};
  to_mend_.push_back({std::move(capture)});
  has_work_.notify_all();
}

void IndexKeeper::save(Capture capture, IndexContents contents) {
  constexpr std::size_t most_waiting = 2;
  std::unique_lock lock{mutex_};
  // A moment's wait costs the packets little, and spares reading the file again.
  if (has_work_.wait_for(lock, std::chrono::milliseconds{20},
                         [this] { return to_save_.size() < most_waiting; })) {
    to_save_.push_back({std::move(capture), std::move(contents)});
  } else {
    to_mend_.push_back({std::move(capture)});
  }
  has_work_.notify_all();
}

void IndexKeeper::finish() {
  {
    const std::scoped_lock lock{mutex_};
    is_finishing_ = true;
    has_work_.notify_all();
  }
  while (thread_.is_running()) std::this_thread::sleep_for(std::chrono::microseconds{200});
}

void IndexKeeper::run() {
  for (;;) {
    std::unique_lock lock{mutex_};
    if (to_mend_.empty()) indexer_.reset();
    has_work_.wait(lock,
                   [this] { return !to_save_.empty() || !to_mend_.empty() || is_finishing_; });
    if (to_save_.empty() && is_finishing_) return;
    std::deque<Job>& jobs = to_save_.empty() ? to_mend_ : to_save_;
    Job job = std::move(jobs.front());
    jobs.pop_front();
    has_work_.notify_all();
    lock.unlock();
    try {
      if (job.contents)
        job.contents->slice.fingerprint =
            folder_.fingerprint_of(job.capture.name, job.contents->slice.end);
      job.contents ? retention_.save_index(job.capture.name, *job.contents, true)
                   : scan(job.capture);
    } catch (const std::exception& error) {
      if (folder_.stamp_of(job.capture.name) != 0)
        log::warning(
            "{}; queries read that file whole until \"ringpipe index\" or a restart mends it",
            error.what());
    }
  }
}

void IndexKeeper::scan(const Capture& capture) {
  if (!indexer_) indexer_ = std::make_unique<Indexer>(flows_);
  std::optional<Index> earlier;
  if (!capture.indexes.empty()) earlier = folder_.open_index(capture.indexes.back());
  Scanner scanner{
      folder_, capture, *indexer_, {.is_cancelled = &is_finishing_}, earlier ? &*earlier : nullptr};
  while (const std::optional<IndexContents> contents =
             is_finishing_ ? std::nullopt : scanner.next_slice()) {
    const std::uint64_t end = contents->slice.end;
    // SIGKILL or a power cut can leave part of a packet, at which other tools would give an error.
    if (scanner.fault().find("cut off") != std::string::npos &&
        truncate(folder_.path_of(capture.name).c_str(), static_cast<off_t>(end)) != 0)
      throw_system_error("cannot trim " + config::quote(capture.name));
    retention_.save_index(capture.name, *contents, scanner.has_ended());
  }
}

}  // namespace ringpipe::recording
