// `explain`: runs a capture through the daemon's own Intake, flow table and router, a packet at a
// time, with rings that end here instead of at ports.
#include <deque>
#include <filesystem>
#include <map>

#include "pipeline/cli/commands.hpp"
#include "pipeline/cli/explanation.hpp"
#include "pipeline/runtime/eal.hpp"
#include "pipeline/runtime/host.hpp"
#include "pipeline/runtime/pool.hpp"
#include "stages/base/log.hpp"
#include "stages/pcap/input_file.hpp"
#include "stages/registry.hpp"
#include "stages/rings/intake.hpp"
#include "stages/rules/router.hpp"

namespace ringpipe::cli {
namespace {

constexpr std::size_t ring_size = 4096;  // more than one packet's copies to one port
constexpr std::size_t buffers = 16384;
constexpr std::size_t most_unprinted = 20'000;

class Explainer {
 public:
  Explainer(const config::Config& config, config::PortId input, bool json)
      : config_(config), input_(input), json_(json), rules_(config, ParseStages{}, state_) {
    for (std::size_t id = 0; id < config.ports.size(); ++id) {
      PacketRing& ring = rings_.emplace_back(ring_size, false);
      router_.outputs.add_writer(id, writers_.emplace_back(ring, config::WhenFull::drop, waker_));
    }
    router_.report_to(flows_);
    Router::Room room{rules_};
    router_.follow(rules_, room);
  }

  void add(const pcap::Record& record) {
    Packet* const packet = make_packet(pool_.get(), record.front, record.rest);
    if (packet == nullptr) throw std::runtime_error("out of packet buffers");
    pcap::label(packet, input_, record);
    meta(packet).received_at = ++count_;  // a joined packet inherits that of its last piece
    if (record.is_framed) {
      take_in(packet);
    } else {
      report_drop(packet, DropReason{"link_type"}, false);
      free_packet(packet);
    }
    if (unprinted_.size() > most_unprinted) flush();
  }

  // Gives up on the fragments that wait.
  void flush() {
    while (intake_.release(burst_, true) != 0) {
      route_burst();
      take_in(nullptr);
    }
  }

 private:
  // The deep walk is made again only to list the layers, which the Intake does not keep.
  Explanation examine(Packet* packet, bool is_framed = true) {
    Explanation explanation{meta(packet).received_at, wire_length(packet), packet->pkt_len};
    if (is_framed)
      parse_deep(linearizer_.view(packet), explanation.length, explanation.headers,
                 &explanation.trace);
    return explanation;
  }

  // With no packet, it only works off what the Intake has ready.
  void take_in(Packet* packet) {
    const auto read = [&](Packets room) {
      room.front() = std::exchange(packet, nullptr);
      return room.front() != nullptr ? 1 : 0;
    };
    while (intake_.take(burst_, {.holds_fragments = true}, intake_ledger_, read) != 0)
      route_burst();
  }

  void report_drop(Packet* packet, DropReason reason, bool is_framed) {
    Explanation explanation = examine(packet, is_framed);
    explanation.dropped.push_back(reason.name());
    print_in_turn(explanation);
  }

  void route_burst() {
    for (std::size_t i = 0; i < burst_.size; ++i) {
      Explanation explanation = examine(burst_.packets[i]);
      single_.size = 1;
      single_.packets[0] = burst_.packets[i];
      explanation.headers = single_.headers[0] = burst_.headers[i];
      if (const OwnMirrors* const own = rules_.own_mirrors()) own->drop_from(single_, ledger_);
      if (single_.size == 0) {
        note_drops(explanation);
        print_in_turn(explanation);
        continue;
      }
      flows_.track(single_);
      if (const ServerName* const name = single_.tracked->name)
        explanation.server_name = name->text.view();
      config_.rules.empty() ? free_packet(single_.packets[0]) : route(explanation);
      flows_.finish_burst();
      flows_.maintain(false);
      print_in_turn(explanation);
    }
  }

  void print_in_turn(const Explanation& explanation) {
    unprinted_[explanation.number] = json_ ? as_json(explanation) : as_text(explanation);
    while (!unprinted_.empty() && unprinted_.begin()->first == printed_ + 1) {
      fmt::print("{}", unprinted_.extract(++printed_).mapped());
    }
  }

  void route(Explanation& explanation) {
    rules_.classify(single_, scratch_, matches_);
    for (const Rule* const rule : std::span{matches_.rules}.first(matches_.size)) {
      if (rule->verdict != Rule::Verdict::no_rule) explanation.rules.emplace_back(rule->name);
    }
    router_.route(rules_, single_);
    router_.outputs.flush();
    for (std::size_t id = 0; id < rings_.size(); ++id) {
      for (Packet* sent = nullptr; rings_[id].pop({&sent, 1}, reader_) != 0; free_packet(sent)) {
        if ((sent->ol_flags & is_own_mirror) != 0 &&
            config_.ports[id].role != config::Port::Role::device) {
          ledger_.count_lost(1, DropReason{"own_mirror"});  // as the TX stage does
        } else if ((sent->ol_flags & is_invented) == 0) {
          explanation.outputs.emplace_back(config_.ports[id].name);
        }
      }
    }
    note_drops(explanation);
  }

  void note_drops(Explanation& explanation) {
    for (std::size_t reason = 0; reason < dropped_.size(); ++reason) {
      for (; dropped_[reason] < ledger_.dropped(reason); ++dropped_[reason])
        explanation.dropped.push_back(drop_reasons[reason].name);
    }
  }

  const config::Config& config_;
  config::PortId input_;
  bool json_;
  Pool pool_{buffers, {.carries_headers = config_.reassemble}};
  SharedState state_;
  RuleTable rules_;
  CapturePoints captures_;
  Ledger ledger_{captures_}, intake_ledger_{captures_};
  Waker waker_;
  OutputStates output_states_;
  std::deque<PacketRing> rings_;
  std::deque<RingWriter> writers_;
  PacketRing::Reader reader_;
  Router router_{ledger_, 0, output_states_};
  config::Flows flow_settings_ = config_.flows.value_or(config::Flows{});
  FlowTable flows_{{.capacity = flow_settings_.capacity,
                    .timeouts = flow_settings_.timeouts,
                    .separate = flow_settings_.separate}};
  Intake intake_{{.reassembles = config_.reassemble,
                  .separate = flow_settings_.separate,
                  .on_joined = [this](Packet* piece) {
                    report_drop(piece, DropReason{"reassembled"}, true);
                  }}};
  Linearizer linearizer_;
  RuleTable::Scratch scratch_;
  RuleMatches matches_ = [this] {
    RuleMatches room;
    room.reserve(rules_.most_matches());
    return room;
  }();
  Burst burst_, single_;
  std::array<std::uint64_t, drop_reasons.size()> dropped_{};
  std::map<std::uint64_t, std::string> unprinted_;
  std::uint64_t count_ = 0, printed_ = 0;
};

// The one asked for, or else the one that reads this capture, or else the first.
config::PortId input_port(const config::Config& config, const Options& options) {
  std::vector<std::string_view> names;
  std::optional<config::PortId> chosen;
  for (std::size_t id = 0; id < config.ports.size(); ++id) {
    const config::Port& port = config.ports[id];
    if (!port.is_read) continue;
    names.emplace_back(port.name);
    std::error_code absent;
    const bool fits = options.port.empty() ? !chosen || std::filesystem::equivalent(
                                                            port.target, options.capture, absent)
                                           : port.name == options.port;
    if (fits) chosen = id;
  }
  if (!chosen && !options.port.empty()) {
    throw config::Error("no input is called " + config::quote(options.port) +
                        config::suggestion(options.port, names));
  }
  return chosen.value_or(0);
}

void read_all(pcap::InputFile& file, Explainer& explainer) {
  using Status = pcap::Reader::Status;
  pcap::Record record;
  for (Status status{}; (status = file.next(record)) != Status::ended;) {
    if (status == Status::packet) {
      explainer.add(record);
      continue;
    }
    std::fflush(stdout);
    pollfd more{file.descriptor(), POLLIN, 0};
    poll(&more, 1, -1);
  }
}

}  // namespace

int explain(const Options& options) {
  config::Config config =
      options.config.empty() ? config::Config{} : config::load_file(options.config, vocabulary());
  const config::PortId input = input_port(config, options);
  for (config::Port& port : config.ports)
    port.is_file = port.is_file || port.is_read;  // so time is the packets'
  tunnel_ports = TunnelPorts{config};
  pcap::Annotations annotations;
  pcap::InputFile file{options.capture, &annotations};

  const Eal eal{{}, Plan{.control_cpus = host::allowed_cpus()}};
  const auto explainer = std::make_unique<Explainer>(config, input, options.json);
  try {
    read_all(file, *explainer);
  } catch (const std::runtime_error&) {
    explainer->flush();
    throw;
  }
  explainer->flush();
  return 0;
}

}  // namespace ringpipe::cli
