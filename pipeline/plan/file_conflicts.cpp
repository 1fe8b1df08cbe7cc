#include "pipeline/plan/file_conflicts.hpp"

#include <filesystem>

#include <sys/stat.h>
#include <unistd.h>

#include <fmt/core.h>

#include "config/loader.hpp"
#include "stages/pcap/output_file.hpp"

namespace ringpipe {
namespace {

namespace fs = std::filesystem;

const config::Place nowhere;

struct Use {
  std::string user;
  const config::Place& place;
  std::string path;
  bool writes;
};

fs::path resolved(fs::path path) {
  std::error_code ignored;
  // A link may point at a file that is yet to be made.
  for (int hops = 0; hops < 40 && fs::is_symlink(path, ignored); ++hops) {
    path = path.parent_path() / fs::read_symlink(path, ignored);
  }
  return fs::weakly_canonical(fs::absolute(path, ignored), ignored);
}

// Empty for what any number may share, such as /dev/null.
std::string identity(const Use& use) {
  struct stat status {};
  const int result = use.path == "-" ? fstat(use.writes ? STDOUT_FILENO : STDIN_FILENO, &status)
                                     : stat(use.path.c_str(), &status);
  if (result != 0) return (resolved(use.path) / "").lexically_normal();
  if (!S_ISREG(status.st_mode) && !S_ISFIFO(status.st_mode) && !S_ISDIR(status.st_mode)) return {};
  return fmt::format("{}:{}", status.st_dev, status.st_ino);
}

}  // namespace

void refuse_file_conflicts(const config::Config& config, const std::string& summary_path) {
  std::vector<Use> reads;
  std::vector<Use> writes;
  if (!config.file.empty()) reads.push_back({"the configuration", nowhere, config.file, false});
  for (const config::ListFile& list : config.list_files)
    reads.push_back({"a list", nowhere, list.path, false});
  for (const config::Rule& rule : config.rules) {
    for (const config::Action& action : rule.actions) {
      if (action.effects.anonymizes)
        reads.push_back({"\"anonymize\"", nowhere, action.effects.key_file, false});
    }
  }
  for (const config::Port& port : config.ports) {
    if (!port.is_file) continue;
    for (const std::string& file : port.files)
      reads.push_back({describe(port), port.place, file, false});
    if (!port.is_read) writes.push_back({describe(port), port.place, port.target, true});
    if (!port.removes_rotated_files) continue;
    for (const auto& rotated : pcap::rotated_files(resolved(port.target))) {
      writes.push_back({"the rotation of " + describe(port), port.place, rotated.second, true});
    }
    for (const config::Port& other : config.ports) {
      if (other.is_file && !other.is_read && !fs::exists(other.target) &&
          pcap::rotation_number(resolved(port.target), resolved(other.target)))
        writes.push_back({"the rotation of " + describe(port), port.place, other.target, true});
    }
  }
  if (config.flows && !config.flows->log.empty())
    writes.push_back({"the flow log", nowhere, config.flows->log, true});
  if (!summary_path.empty()) writes.push_back({"--summary", nowhere, summary_path, true});

  std::map<std::string, const Use*> users;
  for (const Use& use : reads) users.emplace(identity(use), &use);
  config::Problems problems;
  for (const Use& use : writes) {
    const auto earlier = users.emplace(identity(use), &use);
    if (earlier.second || earlier.first->first.empty()) continue;
    const Use& other = *earlier.first->second;
    problems.add(
        use.place,
        fmt::format("{} would write to {}, which is also the {} of {}; choose another file",
                    use.user, config::quote(use.path), other.writes ? "output" : "input",
                    other.user));
  }
  problems.throw_if_any();
}

}  // namespace ringpipe
