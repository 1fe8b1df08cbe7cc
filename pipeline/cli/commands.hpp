// The commands. Each returns its exit status, or throws: config::Error for status 2, any other
// exception for status 1.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

namespace ringpipe::cli {

struct Options {
  std::string config;  // or, with an input, tcpdump's count
  std::vector<std::string> read, filter_words;
  std::string interface, write;
  std::string filter_file, file_size, direction;
  std::size_t snap_length = 0;
  std::uint64_t rotate_seconds = 0, file_count = 0, buffer_kibibytes = 0;
  bool no_promiscuous_mode = false;
  std::string summary;
  double duration = 0;
  bool watch = false;
  std::string listen;
  std::string socket;
  bool serves_by_flag = false;  // one of those two is not from the environment
  bool json = false;
  std::string capture;
  std::string at = "rx";
  std::string port;
  std::uint64_t count = 0;
  double interval = 1;
  std::size_t top = 20;
  std::vector<std::string> flow_words;
  std::string shunt_time = "1h";
  bool lists = false, removes = false;
  bool undoes = false, waits = false;
  bool is_quiet = false;
  std::optional<std::string> key_file;  // an empty name is refused, and never means "no key"
  std::vector<std::string> addresses;
  bool reverses = false, makes_key = false;

  struct Recall {
    std::string folder;
    std::vector<std::string> ids, hosts, server_names;
    std::vector<std::uint16_t> ports;
    std::string since, until, filter;
    std::string alerts, save, save_limit = "1GB";
    bool follows = false;
  } recall;

  struct Kubernetes {
    std::string folder = "/run/ringpipe", node;
    std::vector<std::string> namespaces, selectors;
    std::string sensors, brokers;
    std::string api, account = "/var/run/secrets/kubernetes.io/serviceaccount";
    bool only_prepares = false;
  } kubernetes;

  // What Wireshark asks of an extcap program.
  struct Extcap {
    bool lists_interfaces = false, lists_link_types = false, captures = false;
    std::string interface, filter;
  } extcap;

  [[nodiscard]] std::string filter() const {
    std::string text;
    for (const std::string& word : filter_words) text += (text.empty() ? "" : " ") + word;
    return text;
  }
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
int flows(const Options& options);
int shunt(const Options& options);
int keep(const Options& options);
int recall(const Options& options);
int index(const Options& options);
int drain(const Options& options);
int kubernetes(const Options& options);
int map_addresses(const Options& options);
int extcap(const Options& options);

inline constexpr const char* default_listen = "127.0.0.1:9464";

}  // namespace ringpipe::cli
