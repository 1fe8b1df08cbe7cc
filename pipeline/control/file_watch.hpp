// Notices changes to files by looking, which also sees a ConfigMap's swap of symbolic links and
// works on network file systems, where inotify does neither.
#pragma once

#include <string>
#include <vector>

#include <sys/stat.h>

#include <fmt/core.h>

#include "config/model.hpp"

namespace ringpipe {

class FileWatch {
 public:
  explicit FileWatch(const config::Config& config) { follow(config); }

  // After a reload, which may have named other address lists.
  void follow(const config::Config& config) {
    std::vector<std::string> paths{config.file};
    for (const config::ListFile& list : config.list_files) paths.push_back(list.path);
    if (paths == paths_) return;
    paths_ = std::move(paths);
    known_ = latest_ = look();
  }

  // True once for each change, when two looks in a row agree: a file may be half written.
  bool changed() {
    const std::string before = std::exchange(latest_, look());
    if (latest_ != before || latest_ == known_) return false;
    known_ = latest_;
    return true;
  }

 private:
  [[nodiscard]] std::string look() const {
    std::string marks;
    for (const std::string& path : paths_) {
      struct stat status {};
      stat(path.c_str(), &status);
      marks += fmt::format("{} {} {} {} {};", status.st_dev, status.st_ino, status.st_size,
                           status.st_ctim.tv_sec, status.st_ctim.tv_nsec);
    }
    return marks;
  }

  std::vector<std::string> paths_;
  std::string known_, latest_;
};

}  // namespace ringpipe
