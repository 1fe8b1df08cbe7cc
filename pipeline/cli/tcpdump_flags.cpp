#include "pipeline/cli/tcpdump_flags.hpp"

#include <algorithm>
#include <filesystem>

#include <fmt/format.h>

#include "config/limits.hpp"
#include "config/text.hpp"
#include "stages/packet/protocols.hpp"
#include "stages/registry.hpp"

namespace ringpipe::cli {
namespace {

using config::map, config::scalar;
using Entries = std::vector<std::pair<std::string, config::Tree>>;

config::Tree number(std::uint64_t value) { return scalar(std::to_string(value)); }

// The shell makes `-r *.pcap` into one file for -r, and the rest where the filter would be.
void take_further_captures(Options& options) {
  std::error_code absent;
  while (!options.read.empty() && !options.filter_words.empty() &&
         options.filter_words.front().find_first_not_of("abcdefghijklmnopqrstuvwxyz") !=
             std::string::npos &&
         std::filesystem::is_regular_file(options.filter_words.front(), absent)) {
    options.read.push_back(options.filter_words.front());
    options.filter_words.erase(options.filter_words.begin());
  }
}

std::string filter_of(const Options& options) {
  if (options.filter_file.empty()) return options.filter();
  if (!options.filter_words.empty())
    throw config::Error("give the filter with -F or as words, not both");
  std::string text;
  try {
    text =
        config::normalise_text(config::read_file(options.filter_file, config::limits::file_bytes));
  } catch (const std::runtime_error& error) {
    throw config::Error({options.filter_file},
                        fmt::format("cannot read the filter: {}", error.what()));
  }
  for (std::size_t comment = 0; (comment = text.find('#', comment)) != std::string::npos;)
    text.erase(comment, text.find('\n', comment) - comment);
  return std::string{config::trim(text)};
}

config::Tree input_of(const Options& options) {
  if (options.interface.empty()) {
    std::vector<config::Tree> files;
    std::ranges::transform(options.read, std::back_inserter(files), scalar);
    return map({{"read", config::list(files)}});
  }
  const auto flag = [](bool value) { return scalar(value ? "true" : "false"); };
  Entries port{{"interface", scalar(options.interface)},
               {"incoming", flag(options.direction != "out")},
               {"outgoing", flag(options.direction != "in")},
               {"promiscuous", flag(!options.no_promiscuous_mode)}};
  constexpr std::uint64_t least_kibibytes = 2048;
  if (options.buffer_kibibytes != 0)
    port.emplace_back("buffer", scalar(fmt::format(
                                    "{}KiB", std::max(options.buffer_kibibytes, least_kibibytes))));
  return map(port);
}

config::Tree output_of(const Options& options) {
  Entries rotation;
  const bool named_by_time =
      options.rotate_seconds != 0 && options.write.find('%') != std::string::npos;
  if (!options.file_size.empty()) {
    const char last = options.file_size.back();
    const bool has_prefix = std::string_view{"kKmMgG"}.find(last) != std::string_view::npos;
    const bool bare = std::isdigit(static_cast<unsigned char>(last)) != 0;
    rotation.emplace_back("size",
                          scalar(options.file_size + (bare ? "MB" : (has_prefix ? "iB" : ""))));
    if (options.file_count != 0 && !named_by_time)
      rotation.emplace_back("keep", number(options.file_count));
  }
  if (options.rotate_seconds != 0) rotation.emplace_back("seconds", number(options.rotate_seconds));
  if (named_by_time) rotation.emplace_back("strftime", scalar("true"));
  Entries port{{"write", scalar(options.write)}};
  if (!rotation.empty()) port.emplace_back("rotate", map(rotation));
  return map(port);
}

}  // namespace

FlagRun run_from_flags(Options options) {
  take_further_captures(options);
  FlagRun run{.config = {}, .duration = options.duration};
  std::vector<config::Tree> actions;
  if (!options.config.empty()) {
    run.count = config::parse_integer(options.config).value_or(0);
    if (run.count == 0)
      throw config::Error(
          "with -r or -i, -c takes a number of packets; a configuration file names its own ports");
    actions.push_back(map({{"first", number(run.count)}}));
  }
  if (options.key_file)
    actions.push_back(map({{"anonymize", map({{"key_file", scalar(*options.key_file)}})}}));
  if (options.snap_length != 0)
    actions.push_back(map({{"slice", number(std::clamp(options.snap_length, ethernet_header_size,
                                                       max_frame_size))}}));
  // Without -C, tcpdump ends after that many intervals.
  if (options.file_size.empty() && !options.interface.empty() && options.duration == 0)
    run.duration = static_cast<double>(options.rotate_seconds * options.file_count);

  Entries rule{
      {"from", scalar("in")}, {"apply", config::list(actions)}, {"forward", scalar("out")}};
  if (const std::string filter = filter_of(options); !filter.empty())
    rule.emplace_back("filter", scalar(filter));
  run.config = config::load_tree(
      map({{"ports", map({{"in", input_of(options)}, {"out", output_of(options)}})},
           {"rules", config::list({map(rule)})}}),
      vocabulary());
  return run;
}

}  // namespace ringpipe::cli
