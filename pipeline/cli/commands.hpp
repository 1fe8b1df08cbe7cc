// The commands. Each returns its exit status, or throws: config::Error for status 2, any other
// exception for status 1.
#pragma once

#include <cstdint>
#include <string>

namespace ringpipe::cli {

struct Options {
  std::string config;
  std::string read, interface, write, filter;
  std::string summary;
  double duration = 0;
  bool watch = false;
  std::string listen;
  std::string socket;
  bool json = false;
  std::string capture;
  std::string at = "rx";
  std::string port;
  std::uint64_t count = 0;
  double interval = 1;
};

int run(const Options& options);
int demo(const Options& options);
int check(const Options& options);
int explain(const Options& options);
int status(const Options& options);
int top(const Options& options);
int reload(const Options& options);
int capture(const Options& options);
int health(const Options& options);

inline constexpr const char* default_listen = "127.0.0.1:9464";

}  // namespace ringpipe::cli
