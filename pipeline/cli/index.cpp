// `index`: makes or mends the indexes of a folder of captures, and changes no capture.
#include <sys/file.h>

#include <filesystem>

#include "config/problem.hpp"
#include "pipeline/cli/commands.hpp"
#include "pipeline/cli/progress.hpp"
#include "stages/recording/scanner.hpp"

namespace ringpipe::cli {
namespace {

using namespace recording;

class FolderIndexer {
 public:
  explicit FolderIndexer(const std::string& path) : folder_(path) {}

  int run() {
    Folder::Listing listing = folder_.list();
    const bool is_recording = flock(folder_.descriptor(), LOCK_SH | LOCK_NB) != 0;
    flock(folder_.descriptor(), LOCK_UN);
    for (const std::string& stray : listing.stray_indexes) {
      if (!is_recording || !Folder::is_own_index(stray)) folder_.remove(stray);
    }
    std::vector<Capture>& captures = listing.captures;
    std::erase_if(captures, [this](const Capture& it) {
      return folder_.stamp_of(it.name) == 0 || folder_.is_being_written(it.name);
    });
    for (std::size_t i = 0; i < captures.size(); ++i) {
      share_ = static_cast<double>(i) / static_cast<double>(captures.size());
      try {
        index(captures[i], i != 0 ? &captures[i - 1] : nullptr);
      } catch (const std::runtime_error& error) {
        if (folder_.stamp_of(captures[i].name) != 0) fail(error.what());
      }
    }
    progress_.clear();
    fmt::print("indexed {} packets in {} captures; {} had a sound index\n", grouped(packets_),
               indexed_, sound_);
    if (indexed_ + sound_ == 0 && !has_failed_ && !is_recording)
      fail(config::quote(folder_.path()) + " holds no captures");
    return has_failed_ ? 1 : 0;
  }

 private:
  void index(Capture& capture, const Capture* previous) {
    for (const IndexName& unsound : drop_unsound_indexes(folder_, capture, true))
      folder_.remove(unsound.file);
    if (is_fully_indexed(folder_, capture)) {
      ++sound_;
      return;
    }
    if (previous != nullptr && previous->name != last_scanned_ && capture.indexes.empty())
      prime(indexer_, folder_, *previous);
    last_scanned_ = capture.name;
    std::optional<Index> earlier;
    if (!capture.indexes.empty()) earlier = folder_.open_index(capture.indexes.back());
    Scanner scanner{
        folder_, capture, indexer_, {.adopts_tunnels = true}, earlier ? &*earlier : nullptr};
    const std::uint64_t stamp = folder_.stamp_of(capture.name);
    while (const std::optional<IndexContents> contents = scanner.next_slice()) {
      const bool reaches_end =
          scanner.has_ended() && scanner.fault().empty() && folder_.stamp_of(capture.name) == stamp;
      capture.indexes.push_back(
          folder_.save_index(capture.name, contents->slice, encode_index(*contents), reaches_end));
      progress_.show(share_, packets_ += contents->slice.packets, "packets");
    }
    indexed_ += scanner.is_capture() ? 1 : 0;
    if (!scanner.fault().empty() &&
        (scanner.is_capture() || Folder::is_named_as_capture(capture.name) ||
         scanner.fault().find("link type") != std::string::npos) &&
        !may_be_unfinished(capture, scanner.fault()))
      fail(scanner.fault());
  }

  // Its writer may be in the middle of a packet. A query reads on from where the index ends.
  [[nodiscard]] bool may_be_unfinished(const Capture& capture, const std::string& fault) const {
    std::error_code gone;
    const auto written = std::filesystem::last_write_time(folder_.path_of(capture.name), gone);
    return fault.ends_with("is empty") ||
           (fault.find("cut off") != std::string::npos &&
            written + std::chrono::minutes{1} > std::chrono::file_clock::now());
  }

  void fail(const std::string& message) {
    progress_.clear();
    fmt::print(stderr, "ringpipe: {}\n", message);
    has_failed_ = true;
  }

  Folder folder_;
  Indexer indexer_;
  Progress progress_;
  std::string last_scanned_;
  double share_ = 0;
  std::uint64_t packets_ = 0, indexed_ = 0, sound_ = 0;
  bool has_failed_ = false;
};

}  // namespace

int index(const Options& options) {
  return std::make_unique<FolderIndexer>(options.recall.folder)->run();
}

}  // namespace ringpipe::cli
