// `recall`: finds packets in a folder of captures. It needs no daemon, and changes nothing there.
#include <linux/ioprio.h>
#include <poll.h>
#include <sys/resource.h>
#include <sys/syscall.h>

#include <csignal>
#include <filesystem>

#include <fmt/format.h>

#include "config/date.hpp"
#include "config/name_list.hpp"
#include "config/text.hpp"
#include "pipeline/cli/anonymize.hpp"
#include "pipeline/cli/client.hpp"
#include "pipeline/cli/commands.hpp"
#include "pipeline/cli/progress.hpp"
#include "pipeline/recall/capture_output.hpp"
#include "pipeline/recall/evidence.hpp"
#include "pipeline/recall/flow_list.hpp"
#include "pipeline/status/status.hpp"

namespace ringpipe::cli {
namespace {

namespace fs = std::filesystem;
using namespace ringpipe::recall;

volatile std::sig_atomic_t has_signal = 0;

bool is_interrupted() { return has_signal != 0; }

// A signal ends a call that blocks, and then the search, with its output whole. The recorder gets
// the CPU and the disk first.
void prepare_process() {
  struct sigaction action {};
  action.sa_handler = [](int /*signal*/) { has_signal = 1; };
  for (const int signal : {SIGINT, SIGTERM}) sigaction(signal, &action, nullptr);
  std::signal(SIGPIPE, SIG_IGN);
  constexpr int niceness = 10, lowest_level = 7;
  setpriority(PRIO_PROCESS, 0, std::max(getpriority(PRIO_PROCESS, 0), niceness));
  syscall(SYS_ioprio_set, IOPRIO_WHO_PROCESS, 0,
          IOPRIO_CLASS_BE << IOPRIO_CLASS_SHIFT | lowest_level);
}

void pause_for(Time time) { poll(nullptr, 0, static_cast<int>(time / millisecond)); }

Time read_time(const std::string& text, const char* flag, Time otherwise) {
  const std::optional<Time> time = text.empty() ? otherwise : config::parse_date(text, wall_time());
  if (time) return *time;
  throw config::Error(
      fmt::format("{} takes a span like 45m, or a date and time like 2026-01-05T10:00:00Z, not {}",
                  flag, config::quote(text)));
}

Query read_query(const Options::Recall& asked) {
  Query query;
  for (const std::string& text : asked.ids) {
    const std::optional<CommunityId> id = parse_community_id(config::trim(text));
    if (!id)
      throw config::Error(
          config::quote(text) +
          " is not a Community ID, like 1:LQU9qZlK+B5F3KDmev6m5PMibrg=; an address needs --host");
    query.ids.insert(*id);
  }
  try {
    for (const std::string& host : asked.hosts)
      config::parse_prefixes(host, query.hosts.emplace_back());
    for (const std::string& name : asked.server_names)
      query.server_names.push_back(config::parse_server_name(name));
  } catch (const std::invalid_argument& error) {
    throw config::Error(error.what());
  }
  query.ports = asked.ports;
  if (query.hosts.size() > 2 || query.ports.size() > 2)
    throw config::Error("a flow has two ends, so give at most two of --host and two of --port");
  query.since = read_time(asked.since, "--since", 0);
  query.until = read_time(asked.until, "--until", never);
  if (query.since > query.until) throw config::Error("--since is later than --until");
  query.filter = asked.filter;
  return query;
}

// Its packets would be found again, and it might replace one of the captures.
void refuse_inside(const std::string& folder, const fs::path& output_folder) {
  std::error_code absent;
  if (fs::equivalent(folder, output_folder, absent))
    throw config::Error("the output would be in " + config::quote(folder) +
                        " itself; choose another folder");
}

int conclude(const Search& search, const Query& query, const std::string& folder, bool has_found) {
  for (const std::string& line : search.shortfall().explain(query, folder, has_found))
    fmt::print(stderr, "{}\n", line);
  return has_found && !search.shortfall().has_faults() ? 0 : 1;
}

Json as_json(const IndexedFlow& flow) {
  const FlowKey& key = flow.key;
  const auto port = [&](Be16 number) {
    return key.has_ports && !is_icmp(key.proto) ? Json(number.value()) : Json{};
  };
  const auto or_null = [](const std::string& text) { return text.empty() ? Json{} : Json(text); };
  const std::optional<CommunityId> id = flow.ids().front();
  return {{"start", config::date_text(flow.first, 9)},
          {"end", config::date_text(flow.last, 9)},
          {"community_id", or_null(id ? to_text(*id) : "")},
          {"proto", key.proto},
          {"src", to_text(key.src, key.family)},
          {"src_port", port(key.src_port)},
          {"dst", to_text(key.dst, key.family)},
          {"dst_port", port(key.dst_port)},
          {"src_name", or_null(flow.src_name)},
          {"dst_name", or_null(flow.dst_name)},
          {"packets", flow.packets},
          {"bytes", flow.bytes},
          {"server_name", or_null(flow.server_name)},
          {"cut_off", or_null(std::string{flow.cut ? drop_reasons[*flow.cut].name : ""})}};
}

class Lister final : public FlowList {
 public:
  explicit Lister(bool json)
      : FlowList([this](const IndexedFlow& flow) { print(flow); }), json_(json) {}

  bool goes_on(double share) override {
    progress.show(share, count, "flows");
    return !is_interrupted() && std::ferror(stdout) == 0;
  }

  std::uint64_t count = 0;
  Progress progress;

 private:
  void print(const IndexedFlow& flow) {
    constexpr const char* row = "{:<24} {:>9} {:>13} {:>5}  {:<22} {:<22} {:<30} {}\n";
    const Json json = as_json(flow);
    const auto text = [&](const char* key) {
      return json[key].is_null() ? "-" : config::printable(json[key].get<std::string>());
    };
    std::string lines =
        json_ ? json.dump(-1, ' ', true, Json::error_handler_t::replace) + "\n"
              : fmt::format(row, config::date_text(flow.first), grouped(flow.packets),
                            grouped(flow.bytes), flow.key.proto, end_text(json, "src"),
                            end_text(json, "dst"), text("community_id"), text("server_name"));
    if (count++ == 0 && !json_)
      lines.insert(0, fmt::format(row, "START", "PACKETS", "BYTES", "PROTO", "SOURCE",
                                  "DESTINATION", "COMMUNITY ID", "SERVER NAME"));
    progress.clear();
    std::fputs(lines.c_str(), stdout);
  }

  bool json_;
};

int list_flows(const Options& options, const Query& query) {
  Search search{options.recall.folder, query, {.lists = true}};
  Lister lister{options.json};
  const bool is_whole = search.run(lister);
  lister.finish();
  lister.progress.clear();
  return is_whole ? conclude(search, query, options.recall.folder, lister.count != 0)
                  : int{is_interrupted()};
}

class Writer final : public Receiver {
 public:
  Writer(const std::string& path, pcap::Annotations& annotations, anonymize::Anonymizer* anonymizer)
      : output(path, annotations, is_interrupted, anonymizer) {}

  void take_packet(const FoundPacket& packet) override { output.add(packet.frame, packet.record); }
  bool goes_on(double share) override {
    progress.show(share, output.packets(), "packets");
    return !is_interrupted() && !output.has_lost_reader();
  }

  CaptureOutput output;
  Progress progress;
};

int write_packets(const Options& options, const Query& query) {
  const Options::Recall& asked = options.recall;
  if (options.write != "-")
    refuse_inside(asked.folder, fs::weakly_canonical(fs::absolute(options.write)).parent_path());
  const auto anonymizer = anonymizer_for(options);
  pcap::Annotations annotations, none;
  Search search{asked.folder, query, {.follows = asked.follows, .annotations = &annotations}};
  Writer writer{options.write, anonymizer ? none : annotations, anonymizer.get()};
  if (asked.follows) writer.output.begin();
  bool is_whole = false;
  for (bool is_last = false; !is_last; is_last ? void() : pause_for(100 * millisecond)) {
    is_last = !asked.follows || wall_time() - second > query.until;
    is_whole = search.run(writer);
    writer.output.flush();
    is_last = is_last || !is_whole;
  }
  writer.progress.clear();
  if (writer.output.has_lost_reader()) return 0;
  if (!is_whole && !asked.follows)
    throw std::runtime_error("interrupted, so the capture is not whole");
  if (writer.output.packets() != 0)
    fmt::print(stderr, "{} packets\n", grouped(writer.output.packets()));
  if (writer.output.unparsed() != 0)
    fmt::print(stderr, "{} packets dropped as unparsed\n", grouped(writer.output.unparsed()));
  return conclude(search, query, asked.folder, writer.output.packets() != 0);
}

// Asks the daemon to keep alerting flows from `cutoff`, and asks again once it has restarted.
class Keeper {
 public:
  explicit Keeper(std::string socket) : socket_(std::move(socket)) {}

  void add(const CommunityId& id) {
    constexpr std::size_t most_kept = 4096;
    if (flows_.size() == most_kept) flows_.pop_front();
    flows_.emplace_back(steady_time(), to_text(id));
  }

  // No daemon may be running, or none that tracks flows, and then nothing is cut off either.
  void tell() {
    const Time now = steady_time();
    while (!flows_.empty() && flows_.front().first + Evidence::following_time < now)
      flows_.pop_front();
    if (flows_.empty() || (flows_.back().first < tried_at_ && now < tried_at_ + second)) return;
    tried_at_ = now;
    try {
      const double running_for = ask(socket_, {{"command", "status"}}).json.at("seconds");
      const bool has_restarted = running_for < in_seconds(now - told_at_);
      std::vector<std::string> ids;
      for (const auto& [time, id] : flows_) {
        if (has_restarted || time >= told_at_) ids.push_back(id);
      }
      if (!ids.empty())
        ask(socket_,
            {{"command", "keep"}, {"ids", ids}, {"seconds", in_seconds(Evidence::following_time)}});
      told_at_ = now;
    } catch (const std::runtime_error& error) {
      if (std::exchange(last_error_, error.what()) != error.what())
        fmt::print(stderr, "alerting flows are not kept from cutoff: {}\n", last_error_);
    }
  }

 private:
  std::string socket_, last_error_;
  std::deque<std::pair<Time, std::string>> flows_;
  Time tried_at_ = 0, told_at_ = 0;
};

int save_alerts(const Options& options, const Query& query) {
  const Options::Recall& asked = options.recall;
  const recording::Folder exists{asked.folder};
  refuse_inside(asked.folder, asked.save);
  const auto anonymizer = anonymizer_for(options);
  AlertLog log{asked.alerts, asked.follows};
  Evidence evidence{{asked.folder, asked.save,
                     read_word(asked.save_limit, "--save-limit", &config::Value::byte_count),
                     asked.follows, anonymizer.get()}};
  Keeper keeper{options.socket};
  std::uint64_t alerts = 0;
  for (Time next_save = 0; !is_interrupted() && !log.has_ended();) {
    std::optional<Alert> alert;
    while (!evidence.has_full_batch() && (alert = log.next())) {
      if (!query.overlaps(alert->time, alert->time)) continue;
      ++alerts;
      const CommunityId id = alert->id;
      if (evidence.add(std::move(*alert)) && asked.follows) keeper.add(id);
    }
    keeper.tell();
    if (const Time now = steady_time(); evidence.has_full_batch() || now >= next_save) {
      evidence.save(!asked.follows);
      next_save = steady_time() + std::max(second / 2, 2 * (steady_time() - now));
    } else if (asked.follows) {
      pause_for(50 * millisecond);
    }
  }
  evidence.save(true);

  const Evidence::Totals& totals = evidence.totals();
  fmt::print(stderr, "{} alerts, {} captures saved\n", alerts, totals.saved);
  for (const auto& [count, what] :
       {std::pair{totals.there_already, "captures were there already"},
        {totals.missing, "alerts have no packets in the recording"},
        {totals.without_room, "flows were not saved, for --save-limit"},
        {totals.incomplete,
         anonymizer ? "captures lack packets" : "captures lack packets; their comments say why"},
        {totals.cut_short, "captures are cut short, for --save-limit"},
        {log.alerts_without_flow(), "alerts name no flow or no time"},
        {log.bad_lines(), "lines are not JSON; --alerts takes Suricata's eve.json"}}) {
    if (count != 0) fmt::print(stderr, "{} {}\n", count, what);
  }
  return totals.saved + totals.there_already != 0 ? 0 : 1;
}

}  // namespace

int recall(const Options& options) {
  const Options::Recall& asked = options.recall;
  if (options.write.empty() && !options.lists && asked.alerts.empty())
    throw config::Error("recall needs -w FILE, --list, or --alerts EVE_FILE with --save FOLDER");
  const Query query = read_query(asked);
  if (!asked.alerts.empty() && (query.names_flows() || !query.filter.empty()))
    throw config::Error(
        "with --alerts the alerts choose the flows; only --since and --until narrow them");
  prepare_process();
  if (!asked.alerts.empty()) return save_alerts(options, query);
  return options.lists ? list_flows(options, query) : write_packets(options, query);
}

}  // namespace ringpipe::cli
