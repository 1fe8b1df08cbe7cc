#include "pipeline/runtime/quick_start.hpp"

#include <ctime>
#include <string_view>

#include <dirent.h>
#include <dlfcn.h>
#include <rte_config.h>

namespace {

thread_local bool active = false;

template <typename Function>
Function* original(const char* name) {
  return reinterpret_cast<Function*>(dlsym(RTLD_NEXT, name));
}

}  // namespace

// NOLINTBEGIN(readability-inconsistent-declaration-parameter-name): the C library's are reserved
extern "C" int nanosleep(const timespec* wanted, timespec* left) {
  constexpr timespec brief{0, 2'000'000};
  const bool calibrating = active && wanted->tv_sec == 0 && wanted->tv_nsec == 100'000'000;
  static auto* const sleep = original<int(const timespec*, timespec*)>("nanosleep");
  return sleep(calibrating ? &brief : wanted, left);
}

extern "C" DIR* opendir(const char* path) {
  static auto* const open = original<DIR*(const char*)>("opendir");
  DIR* const directory = open(path);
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
