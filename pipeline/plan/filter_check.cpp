#include "pipeline/plan/filter_check.hpp"

#include <filesystem>

#include <fmt/core.h>

#include "config/text.hpp"
#include "stages/pcap/filter.hpp"
#include "stages/pcap/input_file.hpp"
#include "stages/pcap/link_types.hpp"

namespace ringpipe {
namespace {

// By its first packet. A pipe cannot be looked into, and a bad file is the run's to report.
bool may_be_cooked(const std::string& path, std::size_t least_header) {
  std::error_code absent;
  if (!std::filesystem::is_regular_file(path, absent)) return true;
  try {
    pcap::InputFile file{path};
    file.keep_quiet();
    pcap::Record first;
    return file.next(first) != pcap::Reader::Status::packet || first.cooked.size() >= least_header;
  } catch (const std::runtime_error&) {
    return true;
  }
}

bool may_see_cooked(const config::Config& config, const config::Rule& rule) {
  const bool needs_version_2 = rule.filter.find("ifindex") != std::string::npos;
  const auto is_cooked = [&](const std::string& path) {
    return may_be_cooked(path, sizeof(pcap::Cooked) + (needs_version_2 ? 1 : 0));
  };
  for (std::size_t id = 0; id < config.ports.size(); ++id) {
    const config::Port& port = config.ports[id];
    if (rule.from != 0 && (rule.from & config::port_bit(id)) == 0) continue;
    if (port.is_cooked || std::ranges::any_of(port.files, is_cooked)) return true;
  }
  return false;
}

}  // namespace

void refuse_unusable_filters(const config::Config& config) {
  config::Problems problems;
  for (const config::Rule& rule : config.rules) {
    // Compiling takes long, and only these words are valid on cooked frames alone.
    if (rule.filter.find("bound") == std::string::npos &&
        rule.filter.find("ifindex") == std::string::npos)
      continue;
    const std::string error = Filter{rule.filter}.ethernet_error();
    if (error.empty() || may_see_cooked(config, rule)) continue;
    problems.add(rule.place, fmt::format("bad filter {}: {}; it needs the interface \"any\", or a "
                                         "Linux cooked capture (of version 2 for \"ifindex\")",
                                         config::quote(rule.filter), config::printable(error)));
  }
  problems.throw_if_any();
}

}  // namespace ringpipe
