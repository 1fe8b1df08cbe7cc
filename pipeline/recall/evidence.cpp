#include "pipeline/recall/evidence.hpp"

#include <fcntl.h>

#include <filesystem>

#include <fmt/format.h>

#include "config/date.hpp"
#include "config/problem.hpp"
#include "pipeline/recall/capture_output.hpp"
#include "pipeline/recall/flow_list.hpp"

namespace ringpipe::recall {
namespace {

namespace fs = std::filesystem;

constexpr std::size_t most_cases = 4096, most_signatures = 32, block_size = 4096;
constexpr std::uint64_t most_reported = 20;
// A sensor's clock may differ, and it may raise an alert only when the flow times out.
constexpr Time earliness = 60 * second, lateness = 3600 * second;
// A flow that began earlier than this before its alert is saved only from then on.
constexpr Time longest_flow = 24 * 3600 * second;
// How long an alert waits for its packets to reach the recording.
constexpr Time patience = 3 * second;
constexpr const char* unfinished = ".part";

Time distance_to(Time time, Time first, Time last) {
  return time < first ? first - time : time - std::min(time, last);
}

CommunityId id_of(const IndexedFlow& flow) { return flow.ids().front().value_or(CommunityId{}); }

// Finds the flow of the packet that has two addresses in any of its headers, nearest to a time.
class NearestPacket final : public Receiver {
 public:
  NearestPacket(const config::Prefix& src, const config::Prefix& dst, Time time) : time_(time) {
    for (const config::Prefix* const end : {&src, &dst})
      addresses_.insert(addresses_.end(), end->address.begin(),
                        end->address.begin() + (end->family == Family::ipv4 ? 4 : 16));
  }

  void take_packet(const FoundPacket& packet) override {
    constexpr std::size_t longest_headers = 256;
    const Bytes headers = packet.frame.first(std::min(packet.frame.size(), longest_headers));
    if (distance(packet.record.time, time_) >= best_ || packet.flows.empty() ||
        std::search(headers.begin(), headers.end(), addresses_.begin(), addresses_.end()) ==
            headers.end())
      return;
    best_ = distance(packet.record.time, time_);
    flow = id_of(*packet.flows.front());
  }

  std::optional<CommunityId> flow;

 private:
  std::vector<std::uint8_t> addresses_;
  Time time_, best_ = never;
};

// The FTP connection whose commands have most likely opened that one.
std::optional<IndexedFlow> ftp_commands_for(const IndexedFlow& data, const std::string& recording) {
  constexpr std::uint16_t ftp_port = 21;
  Query query;
  for (const config::Address& address : {data.key.src, data.key.dst})
    config::parse_prefixes(to_text(address, data.key.family), query.hosts.emplace_back());
  query.ports = {ftp_port};
  query.since = data.first - std::min(data.first, lateness);
  query.until = data.first;
  std::optional<IndexedFlow> latest;
  FlowList list{[&](const IndexedFlow& flow) {
    if (!latest || flow.last > latest->last) latest = flow;
  }};
  Search{recording, query, {.lists = true}}.run(list);
  list.finish();
  return latest;
}

// What `recall` would say is missing of that flow.
std::vector<std::string> caveats_of(const Alert& alert, IndexedFlow flow,
                                    const Shortfall& general) {
  Shortfall shortfall = general.without_flows();
  const std::optional<std::uint8_t> cut = std::exchange(flow.cut, std::nullopt);
  shortfall.note_flow(flow);
  Query query;
  query.ids = {alert.id};
  query.since =
      alert.flow_start != 0 && alert.flow_start + second < flow.first ? alert.flow_start : 0;
  query.until = flow.last;
  flow.cut = cut;
  flow.first = flow.last;
  if (cut) shortfall.note_flow(flow);
  return shortfall.explain(query, "", true);
}

}  // namespace

class Evidence::Copier final : public Receiver {
 public:
  explicit Copier(Evidence& evidence) : evidence_(evidence) {
    query.since = never;
    query.until = 0;
  }

  void want(const CommunityId& id, Time first, Case& saved) {
    targets_.emplace(id, std::pair{first, &saved});
    query.ids.insert(id);
    query.since =
        std::min(query.since, saved.copied_until != 0 ? saved.copied_until - second : first);
    query.until = std::max(query.until, saved.last);
  }

  void take_packet(const FoundPacket& packet) override {
    for (const IndexedFlow* const flow : packet.flows) {
      for (auto [entry, end] = targets_.equal_range(id_of(*flow)); entry != end; ++entry) {
        const auto [first, saved] = entry->second;
        if (packet.record.time >= first && packet.record.time <= saved->last)
          evidence_.add_packet(*saved, packet);
      }
    }
  }

  Query query;

 private:
  Evidence& evidence_;
  std::multimap<CommunityId, std::pair<Time, Case*>> targets_;
};

Evidence::Evidence(Setting setting) : setting_(std::move(setting)) {
  std::error_code error;
  fs::create_directories(setting_.folder, error);
  if (error)
    throw std::runtime_error("cannot make the folder " + config::quote(setting_.folder) + ": " +
                             error.message());
  for (const fs::directory_entry& entry : fs::directory_iterator{setting_.folder})
    bytes_ += entry.is_regular_file(error) ? entry.file_size(error) + block_size : 0;
}

bool Evidence::add(Alert alert) {
  const auto [first, end] = cases_.equal_range(alert.id);
  for (auto entry = first; entry != end; ++entry) {
    const Case& saved = entry->second;
    if (distance_to(alert.time, saved.first, saved.last) == 0 &&
        saved.signatures.contains(alert.signature))
      return false;
  }
  const auto [entry, is_new] = wanted_.try_emplace(alert.id);
  entry->second.push_back({std::move(alert), steady_time()});
  ++wanted_count_;
  return is_new;
}

void Evidence::save(bool last) {
  vain_searches_ = 0;
  find_flows(last);
  if (last && wanted_count_ != 0) find_flows(last);  // of those that have been placed by a packet
  copy_packets();
  for (; oldest_first_.size() > most_cases; oldest_first_.pop_front())
    cases_.erase(oldest_first_.front());
}

Query Evidence::wanted_flows() const {
  Query query;
  query.since = never;
  for (const auto& [id, alerts] : wanted_) {
    query.ids.insert(id);
    for (const Wanted& wanted : alerts)
      query.since =
          std::min(query.since, wanted.alert.time - std::min(wanted.alert.time, longest_flow));
  }
  for (const auto& [id, saved] : cases_) {
    if (!saved.is_open || steady_time() >= saved.follow_until) continue;
    query.ids.insert(id);
    query.since = std::min(query.since, saved.last);
  }
  return query;
}

void Evidence::extend_cases(const IndexedFlow& flow) {
  for (auto [entry, end] = cases_.equal_range(id_of(flow)); entry != end; ++entry) {
    Case& saved = entry->second;
    if (flow.first > saved.last || flow.last <= saved.last || steady_time() >= saved.follow_until)
      continue;
    saved.last = flow.last;
    saved.is_stale = saved.is_open;
  }
}

// A five-tuple may have had several connections. An alert's is the one that is nearest in time.
void Evidence::find_flows(bool last) {
  const Query query = wanted_flows();
  if (query.ids.empty()) return;
  std::map<const Alert*, IndexedFlow> nearest;
  const auto consider = [&](const IndexedFlow& flow) {
    extend_cases(flow);
    const auto alerts = wanted_.find(id_of(flow));
    for (std::size_t i = 0; alerts != wanted_.end() && i < alerts->second.size(); ++i) {
      const Alert& alert = alerts->second[i].alert;
      if (alert.time + earliness < flow.first || alert.time > flow.last + lateness) continue;
      IndexedFlow& best = nearest.try_emplace(&alert, flow).first->second;
      if (distance_to(alert.time, flow.first, flow.last) <
          distance_to(alert.time, best.first, best.last))
        best = flow;
    }
  };
  FlowList list{consider, true};
  Search search{setting_.recording, query, {.lists = true}};
  search.run(list);
  list.finish();

  const bool may_wait = !last && !has_full_batch();
  wanted_count_ = 0;
  for (const auto& [id, alerts] : std::exchange(wanted_, {})) {
    for (const Wanted& wanted : alerts) {
      const auto found = nearest.find(&wanted.alert);
      const bool is_covered =
          found != nearest.end() && found->second.last + second / 10 >= wanted.alert.time;
      if (!is_covered && may_wait && steady_time() < wanted.added + patience) {
        wanted_[id].push_back(wanted);
        ++wanted_count_;
      } else if (found != nearest.end()) {
        open_case(wanted.alert, found->second, search.shortfall());
      } else {
        give_up_or_place(wanted, search.shortfall());
      }
    }
  }
}

// A sensor names another flow than the index if it has not opened a tunnel, or could not read the
// ports. Then the flow is that of the packet which has the alert's addresses and is nearest in
// time.
void Evidence::give_up_or_place(Wanted wanted, const Shortfall& shortfall) {
  constexpr std::size_t most_vain_searches = 8;  // each reads packets, which an index spares
  const Alert& alert = wanted.alert;
  if (wanted.is_placed_by_packet || !alert.src || !alert.dst ||
      vain_searches_ >= most_vain_searches)
    return report_missing(alert, shortfall);
  Query query;
  config::parse_prefixes("0.0.0.0/0", query.hosts.emplace_back());
  config::parse_prefixes("::/0", query.hosts.back());
  query.since = alert.time - std::min(alert.time, second / 10);
  query.until = alert.time + second / 10;
  NearestPacket packet{*alert.src, *alert.dst, alert.time};
  Search{setting_.recording, query, {}}.run(packet);
  vain_searches_ = packet.flow ? 0 : vain_searches_ + 1;
  if (!packet.flow) return report_missing(alert, shortfall);
  wanted.alert.id = *packet.flow;
  wanted.is_placed_by_packet = true;
  wanted_[wanted.alert.id].push_back(std::move(wanted));
  ++wanted_count_;
}

// The file's name is made only of numbers, so nothing in an alert can choose a path.
void Evidence::open_case(const Alert& alert, const IndexedFlow& flow, const Shortfall& shortfall) {
  auto [entry, end] = cases_.equal_range(alert.id);
  while (entry != end && (entry->second.last < flow.first || entry->second.first > flow.last))
    ++entry;
  if (entry == end) {
    // Addresses can be guessed from a Community ID, so an anonymized capture's name hides it.
    auto id = load<std::uint64_t>(alert.id.data());
    if (setting_.anonymizer != nullptr) id = setting_.anonymizer->map().digest(id);
    const std::string name =
        fmt::format("{}-{:09}-{:016x}.pcapng", config::compact_date_text(flow.first),
                    flow.first % second, __builtin_bswap64(id));
    entry = cases_.emplace(alert.id, Case{setting_.folder + "/" + name, flow.first, flow.last});
    oldest_first_.push_back(entry);
    Case& fresh = entry->second;
    const bool has_room = bytes_ + 2 * block_size <= setting_.most_bytes;
    const bool is_there = access(fresh.path.c_str(), F_OK) == 0;
    fresh.is_open = fresh.is_stale = has_room && !is_there;
    ++(is_there ? totals_.there_already : (has_room ? totals_.saved : totals_.without_room));
    bytes_ += fresh.is_open ? block_size : 0;
    if (fresh.is_open && alert.is_ftp_data)
      fresh.companion = ftp_commands_for(flow, setting_.recording);
    for (const std::string& caveat : caveats_of(alert, flow, shortfall)) {
      if (fresh.is_open) add_caveat(fresh, caveat);
    }
  }
  Case& saved = entry->second;
  saved.is_stale = saved.is_open && (saved.is_stale || flow.last > saved.last);
  saved.last = std::max(saved.last, flow.last);
  if (setting_.follows) saved.follow_until = steady_time() + following_time;
  if (saved.is_open && saved.signatures.size() < most_signatures &&
      saved.signatures.insert(alert.signature).second)
    saved.unwritten.push_back(alert);
}

void Evidence::add_caveat(Case& saved, const std::string& caveat) {
  totals_.incomplete += std::exchange(saved.is_whole, false) ? 1 : 0;
  if (totals_.incomplete <= most_reported) fmt::print(stderr, "{}: {}\n", saved.path, caveat);
  saved.caveats.push_back("Incomplete: " + caveat);
}

void Evidence::report_missing(const Alert& alert, const Shortfall& shortfall) {
  if (++totals_.missing > most_reported) return;
  Query then;
  then.since = then.until = alert.time;
  const std::vector<std::string> causes =
      shortfall.without_flows().explain(then, setting_.recording, false);
  fmt::print(stderr, "no packets for {} of {}: {}\n", alert.signature, to_text(alert.id),
             fmt::join(causes, "; "));
}

void Evidence::copy_packets() {
  Copier copier{*this};
  for (auto& [id, saved] : cases_) {
    if (!saved.unwritten.empty()) begin_section(saved);
    if (!saved.is_stale) continue;
    copier.want(id, saved.first, saved);
    if (const auto& companion = saved.companion)
      copier.want(id_of(*companion), companion->first, saved);
  }
  if (!copier.query.ids.empty()) Search{setting_.recording, copier.query, {}}.run(copier);
  for (auto& [id, saved] : cases_) {
    if (std::exchange(saved.is_stale, false)) saved.copied_until = saved.last;
    saved.unwritten.clear();
    saved.was_copied_to = saved.position;
    if (!saved.caveats.empty()) begin_section(saved);
    write_pending(saved);
    if (!saved.exists || std::exchange(saved.has_own_name, true)) continue;
    if (rename((saved.path + unfinished).c_str(), saved.path.c_str()) != 0)
      throw_system_error("cannot write " + config::quote(saved.path));
    fmt::print("{}\n", saved.path);
    std::fflush(stdout);
  }
}

// Alerts that come once a file is written begin a further section of it, which has them as
// comments.
void Evidence::begin_section(Case& saved) {
  std::vector<std::uint8_t> comments;
  for (const Alert& alert : saved.unwritten)
    pcap::add_option(comments, pcap::option::comment, alert.comment);
  for (const std::string& caveat : std::exchange(saved.caveats, {}))
    pcap::add_option(comments, pcap::option::comment, caveat);
  if (setting_.anonymizer != nullptr) comments.clear();
  std::ranges::copy(pcap::file_header(pcap::Format::pcapng, {"recall"}, comments),
                    std::back_inserter(saved.pending));
}

// Each alert is also a comment on the packet at its time, or else on the last.
void Evidence::add_packet(Case& saved, const FoundPacket& packet) {
  constexpr std::size_t buffer_size = 32 << 10, shares = 10;
  if (std::tie(packet.capture, packet.offset) <=
          std::tie(saved.was_copied_to.first, saved.was_copied_to.second) ||
      !saved.is_open)
    return;
  saved.position = {packet.capture, packet.offset};
  std::vector<std::uint8_t> comments;
  std::erase_if(saved.unwritten, [&](const Alert& alert) {
    const bool is_due = packet.record.time >= std::min(alert.time, saved.last);
    if (is_due) pcap::add_option(comments, pcap::option::comment, alert.comment);
    return is_due;
  });
  Bytes frame = packet.frame;
  const std::size_t on_wire = frame.size() + packet.record.cut;
  if (setting_.anonymizer != nullptr) {
    comments.clear();
    frame = setting_.anonymizer->copy(frame, on_wire);
  }
  const pcap::PacketRecord record{packet.record.time, frame.size(), on_wire, 0, comments};
  const std::size_t size = record_size(pcap::Format::pcapng, record);
  // One flow must not take the room of all the others.
  if (bytes_ + size > setting_.most_bytes || saved.size + size > setting_.most_bytes / shares) {
    saved.is_open = false;
    ++totals_.cut_short;
    return add_caveat(saved, "cut short here, for --save-limit");
  }
  if (packet.record.cut != 0 && !std::exchange(saved.has_truncated, true))
    add_caveat(saved, "truncated: packets had been shortened before being recorded");
  encode_packet(pcap::Format::pcapng, record, frame, saved.pending);
  saved.size += size;
  bytes_ += size;
  if (saved.pending.size() >= buffer_size) write_pending(saved);
}

void Evidence::write_pending(Case& saved) {
  if (saved.pending.empty()) return;
  const bool is_new = !std::exchange(saved.exists, true);
  const Descriptor file{
      open((saved.path + (saved.has_own_name ? "" : unfinished)).c_str(),
           O_WRONLY | O_APPEND | O_CLOEXEC | O_NOFOLLOW | (is_new ? O_CREAT | O_TRUNC : 0), 0666)};
  const std::vector<std::uint8_t> bytes = std::exchange(saved.pending, {});
  // Somebody may have taken the capture away to look at it.
  if (!file && saved.has_own_name && errno == ENOENT) {
    saved.is_open = false;
    return;
  }
  for (Bytes rest = bytes; !rest.empty();) {
    const ssize_t count = file ? write(file.get(), rest.data(), rest.size()) : -1;
    if (count < 0) throw_system_error("cannot write " + config::quote(saved.path));
    rest = rest.subspan(count);
  }
}

}  // namespace ringpipe::recall
