#include "pipeline/cli/status_screen.hpp"

#include <fmt/format.h>

#include "config/text.hpp"
#include "pipeline/cli/verdict_lines.hpp"
#include "pipeline/status/status.hpp"

namespace ringpipe::cli {
namespace {

using Pointer = Json::json_pointer;

std::string bar(double share) {
  constexpr int width = 20;
  const auto filled = static_cast<std::size_t>(std::ceil(std::clamp(share, 0.0, 1.0) * width));
  return fmt::format("[{:.<{}}]", std::string(filled, '#'), width);
}

class Screen {
 public:
  Screen(const Json& now, const Json& before, Detail detail)
      : now_(now), before_(before), detail_(detail) {
    for (const auto& port : now_["ports"].items()) name_width_ = widened(name_width_, port.key());
  }

  std::vector<std::string> lines() {
    std::uint64_t dropped = 0;
    for (const Json& count : now_["dropped"]) dropped += count.get<std::uint64_t>();
    add("ringpipe {}, forwarding for {:.0f} s", now_["version"].get<std::string>(),
        now_["seconds"].get<double>());
    if (now_.contains("verdict")) add_all(verdict_lines(now_["verdict"], detail_));
    add("received {} + copied {} = sent {} + dropped {} + in flight {}", total(root_ / "received"),
        total(root_ / "copied"), total(root_ / "sent"), grouped(dropped),
        total(root_ / "in_flight"));
    add_ports();
    add_states();
    add_recordings();
    add_watching_and_savings();
    add_rings_and_lcores();
    add_counters("DROPPED", "dropped");
    for (const auto& [title, key] : {std::pair{"WRAPPER", "wrappers"},
                                     {"NO IP, BY ETHERTYPE", "opaque"},
                                     {"REASSEMBLY", "reassembly"}}) {
      if (!now_.value(key, Json{}).empty()) add_counters(title, key);
    }
    if (now_.value(root_ / "flows" / "capacity", 0.0) != 0) add_flows();
    add_counters("RULE", "rules");
    if (now_.contains("events")) add_all(event_lines(now_["events"], detail_));
    return std::move(lines_);
  }

 private:
  static constexpr std::size_t widest_name = 32;

  static std::size_t widened(std::size_t width, const std::string& name) {
    return std::max(width, std::min(config::printable(name).size() + 1, widest_name));
  }

  // Pads a name to be the first cell of the next line. One that is too long is added as a line of
  // its own instead, so that its figures stay in their columns, and on the screen.
  std::string first_cell(const std::string& name, std::size_t width) {
    const std::string shown = config::printable(name);
    std::string cell = fmt::format("{:<{}}", shown, width);
    if (cell.size() > shown.size()) return cell;
    add("{}", shown);
    cell.assign(width, ' ');
    return cell;
  }

  void add_all(const std::vector<std::string>& lines) {
    for (const std::string& line : lines) add("{}", line);
  }

  template <typename... Arguments>
  void add(fmt::format_string<Arguments...> format, Arguments&&... arguments) {
    lines_.push_back(config::printable(fmt::format(format, std::forward<Arguments>(arguments)...)));
  }

  [[nodiscard]] double growth(const Pointer& counter) const {
    if (now_.contains("rates")) return now_["rates"].value(counter, 0.0);
    const double seconds = now_["seconds"].get<double>() - before_.value("seconds", 0.0);
    return seconds > 0
               ? std::max(now_.value(counter, 0.0) - before_.value(counter, 0.0), 0.0) / seconds
               : 0;
  }
  [[nodiscard]] std::string rate(const Pointer& counter) const {
    return grouped(std::llround(growth(counter)));
  }
  [[nodiscard]] std::string total(const Pointer& counter) const {
    return grouped(now_.at(counter));
  }

  void add_ports() {
    add("");
    add("{:<{}}{:>5}{:>11}{:>11}{:>10}{:>10}{:>8} {:>8}", "PORT", name_width_, "LINK", "RX/s",
        "TX/s", "RX Mbit/s", "TX Mbit/s", "MISSED", "LOST");
    for (const auto& port : now_["ports"].items()) {
      const Pointer at = root_ / "ports" / port.key();
      std::uint64_t lost = 0;
      for (const Json& count : port.value().value("lost", Json::object()))
        lost += count.get<std::uint64_t>();
      add("{}{:>5}{:>11}{:>11}{:>10.1f}{:>10.1f} {:>7} {:>8}", first_cell(port.key(), name_width_),
          port.value().value("deaf", false) ? "DEAF" : (port.value()["up"] == true ? "up" : "DOWN"),
          rate(at / "received"), rate(at / "sent"), growth(at / "received_bytes") * 8e-6,
          growth(at / "sent_bytes") * 8e-6, total(at / "missed"), grouped(lost));
    }
  }

  void add_states() {
    bool has_title = false;
    for (const auto& [name, port] : now_["ports"].items()) {
      const std::string state = port.value("state", "up");
      if (state == "up" && port.value("flows", 0.0) == 0) continue;
      if (!std::exchange(has_title, true)) {
        add("");
        add("{:<{}}{:>10}  {}", "PORT", name_width_, "FLOWS", "STATE");
      }
      add("{}{:>10}  {}{}", first_cell(name, name_width_), grouped(port["flows"]), state,
          port["cause"].is_null() ? "" : ": " + port["cause"].get<std::string>());
    }
  }

  void add_recordings() {
    for (const auto& [name, port] : now_["ports"].items()) {
      if (!port.contains("recording") || port["recording"]["since"].is_null()) continue;
      add("");
      add("{} goes back to {}, in {} bytes", name, port["recording"]["since"].get<std::string>(),
          grouped(port["recording"]["bytes"]));
    }
  }

  void add_watching_and_savings() {
    for (const auto& [name, port] : now_["ports"].items()) {
      if (!port.contains("watching")) continue;
      const Json& watching = port["watching"];
      add("{} watches {} interface{}; {} held, {} twin packets", name,
          grouped(watching["interfaces"]), watching["interfaces"] == 1 ? "" : "s",
          grouped(watching["held"]), grouped(watching["twins"]));
    }
    if (const Json savings = now_.value("savings", Json{}); !savings.is_null()) {
      add("the sensors are spared {:.0f}% of the bytes, and {:.0f}% of the packets",
          100 * savings["bytes"].get<double>(), 100 * savings["packets"].get<double>());
    }
  }

  void add_rings_and_lcores() {
    add("");
    add("{:<{}}{:>5} {:<22}{:>12}{:>7}{:>13}", "RING", name_width_ + 3, "KIND", "FILL", "", "PEAK",
        "DROPPED");
    for (const Json& ring : now_["rings"]) {
      const int occupancy = ring["occupancy"];
      const int capacity = ring["capacity"];
      add("{}{:>5} {}{:>12}{:>7}{:>13}", first_cell(ring["name"], name_width_ + 3),
          ring["kind"].get<std::string>(), bar(1.0 * occupancy / capacity),
          fmt::format("{}/{}", occupancy, capacity), ring["high_watermark"].get<int>(),
          grouped(ring["dropped"]));
    }
    add("");
    add("{:<16}{:>5} {}", "LCORE", "CPU", "LOAD");
    for (std::size_t i = 0; i < now_["lcores"].size(); ++i) {
      const Json& lcore = now_["lcores"][i];
      const double load = std::min(growth(root_ / "lcores" / i / "busy_seconds"), 1.0);
      const std::vector<std::string> stages = lcore["stages"];
      add("{:<16}{:>5} {}{:>4.0f}%", fmt::format("{} {}", i, fmt::join(stages, "+")),
          lcore["cpu"].get<int>(), bar(load), 100 * load);
    }
  }

  void add_flows() {
    const Pointer flows = root_ / "flows";
    const auto add_row = [&](const std::string& title, const Pointer& counter) {
      if (now_.at(counter) != 0) add("{:<21}{:>12}{:>18}", title, rate(counter), total(counter));
    };
    add("");
    add("{:<21}{:>12}{:>18}", "FLOWS", "PER SECOND", "IN ALL");
    add("active {} of {}, shunts {}", total(flows / "active"), total(flows / "capacity"),
        total(flows / "shunts"));
    add_row("created", flows / "created");
    for (const std::string group : {"ended", "refused"}) {
      for (const auto& counter : now_.at(flows / group).items())
        add_row(group + " " + counter.key(), flows / group / counter.key());
    }
    for (const auto& outlet : now_.at(flows / "records").items()) {
      for (const char* const result : {"written", "lost"})
        add_row(outlet.key() + " " + result, flows / "records" / outlet.key() / result);
    }
  }

  void add_counters(std::string_view title, const std::string& key) {
    // The busiest now come first, so that a new rule is not below the end of the screen.
    std::vector<std::pair<std::pair<double, std::uint64_t>, std::string>> counters;
    for (const auto& counter : now_[key].items())
      counters.push_back(
          {{growth(root_ / key / counter.key()), counter.value().get<std::uint64_t>()},
           counter.key()});
    std::stable_sort(counters.begin(), counters.end(),
                     [](const auto& left, const auto& right) { return left.first > right.first; });
    std::size_t width = 21;
    for (const auto& counter : counters) width = widened(width, counter.second);
    add("");
    add("{:<{}}{:>12}{:>18}", title, width, "PER SECOND", "IN ALL");
    for (const auto& counter : counters)
      add("{}{:>12}{:>18}", first_cell(counter.second, width), rate(root_ / key / counter.second),
          grouped(counter.first.second));
  }

  const Json& now_;
  const Json& before_;
  Detail detail_;
  std::size_t name_width_ = 16;
  Pointer root_;
  std::vector<std::string> lines_;
};

}  // namespace

std::vector<std::string> status_lines(const Json& now, const Json& before, Detail detail) {
  return Screen{now, before, detail}.lines();
}

}  // namespace ringpipe::cli
