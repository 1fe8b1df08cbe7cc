#include "pipeline/runtime/quick_start.hpp"

#include <cerrno>
#include <ctime>
#include <string_view>

#include <dirent.h>
#include <fcntl.h>
#include <rte_config.h>

namespace {

thread_local bool active = false;

}  // namespace

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): the C library's are reserved
extern "C" int nanosleep(const timespec* wanted, timespec* left) {
  constexpr timespec brief{0, 2'000'000};
  const bool calibrating = active && wanted->tv_sec == 0 && wanted->tv_nsec == 100'000'000;
  const int error = clock_nanosleep(CLOCK_REALTIME, 0, calibrating ? &brief : wanted, left);
  if (error != 0) errno = error;
  return error == 0 ? 0 : -1;
}

extern "C" DIR* opendir(const char* path) {
  const int descriptor = open(path, O_RDONLY | O_NONBLOCK | O_DIRECTORY | O_CLOEXEC);
  DIR* const directory = descriptor < 0 ? nullptr : fdopendir(descriptor);
  if (directory != nullptr && active && std::string_view{path} == RTE_EAL_PMD_PATH) {
    while (readdir(directory) != nullptr) {
    }
  }
  return directory;
}
// NOLINTEND(readability-inconsistent-declaration-parameter-name)

namespace ringpipe {

QuickStart::QuickStart() { active = true; }

QuickStart::~QuickStart() { active = false; }

}  // namespace ringpipe
