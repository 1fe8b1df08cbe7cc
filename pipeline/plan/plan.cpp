#include "pipeline/plan/plan.hpp"

#include <algorithm>
#include <set>
#include <utility>

#include <fmt/format.h>

#include "config/limits.hpp"
#include "pipeline/plan/pool_size.hpp"
#include "stages/packet/fragment_table.hpp"
#include "stages/packet/reassembler.hpp"
#include "stages/rings/packet_ring.hpp"

namespace ringpipe {
namespace {

using config::Dispatch;

class Planner {
 public:
  Planner(const config::Config& config, const std::vector<unsigned>& cpus,
          std::optional<std::size_t> lcore_count)
      : config_(config), cpus_(cpus), lcore_count_(lcore_count) {}

  Plan make() {
    plan_.allowed_cpus = cpus_;
    choose_lcores();
    assign_cpus();
    choose_modes();
    problems_.throw_if_any();
    assign_inputs();
    find_spread_ports();
    connect_rx_to_parse();
    connect_parse_to_tx();
    size_pool();
    return std::move(plan_);
  }

 private:
  // A flow's two directions must meet on one lcore, so with flows an inline pair of interfaces
  // shares one.
  [[nodiscard]] std::size_t live_queues() const {
    std::size_t separate = 0, shared = 0;
    for (std::size_t id = 0; id < config_.ports.size(); ++id) {
      const config::Port& port = config_.ports[id];
      if (!port.is_read || port.is_file) continue;
      const bool is_inline = (config_.inline_ports() & config::port_bit(id)) != 0;
      (config_.flows && is_inline && port.reads_interfaces() ? shared : separate) += port.queues;
    }
    return separate + (shared + 1) / 2;
  }

  void choose_lcores() {
    std::vector<config::Lcore> lcores = config_.lcores;
    if (lcores.empty()) {
      const std::size_t wanted =
          std::clamp<std::size_t>(live_queues(), 1, std::min(cpus_.size(), config::limits::lcores));
      lcores.resize(lcore_count_.value_or(wanted), {.rx = true, .parse = true, .tx = true});
      if (lcores.size() < wanted) {
        plan_.warnings.push_back(fmt::format(
            "the inputs share the {} lcore{} that the run began with; a restart would give them {}",
            lcores.size(), lcores.size() == 1 ? "" : "s", wanted));
      }
    }
    for (const config::Lcore& lcore : lcores) {
      if (lcore.rx) rx_.push_back(plan_.lcores.size());
      if (lcore.parse) parse_.push_back(plan_.lcores.size());
      if (lcore.tx) tx_.push_back(plan_.lcores.size());
      plan_.lcores.push_back({lcore});
    }
    plan_.parse_stages = parse_.size();
    for (const auto& stage : {std::pair{&rx_, "rx"}, {&parse_, "parse"}, {&tx_, "tx"}}) {
      if (!stage.first->empty()) continue;
      problems_.add(lcores.front().place, fmt::format("no lcore has the {} stage", stage.second));
    }
  }

  void assign_cpus() {
    std::multiset<unsigned> used;
    for (const Plan::Lcore& lcore : plan_.lcores) {
      if (!lcore.cpu) continue;
      used.insert(*lcore.cpu);
      if (std::count(cpus_.begin(), cpus_.end(), *lcore.cpu) != 0) continue;
      problems_.add(lcore.place,
                    fmt::format("CPU {} is outside this process's cpuset, which allows {}",
                                *lcore.cpu, fmt::join(cpus_, ",")));
    }
    for (Plan::Lcore& lcore : plan_.lcores) {
      if (lcore.cpu) continue;
      lcore.cpu = *std::min_element(cpus_.begin(), cpus_.end(), [&](unsigned left, unsigned right) {
        return used.count(left) < used.count(right);
      });
      used.insert(*lcore.cpu);
    }
    for (Plan::Lcore& lcore : plan_.lcores)
      lcore.shares_cpu = used.count(lcore.cpu.value_or(0)) > 1;
    std::copy_if(cpus_.begin(), cpus_.end(), std::back_inserter(plan_.control_cpus),
                 [&](unsigned cpu) { return !used.contains(cpu); });
    if (plan_.control_cpus.empty()) plan_.control_cpus = cpus_;
    if (const std::size_t distinct = std::set(used.begin(), used.end()).size();
        distinct < used.size()) {
      plan_.warnings.push_back(fmt::format("{} lcores share {} CPU{}, so they take turns",
                                           used.size(), distinct, distinct == 1 ? "" : "s"));
    }
  }

  void choose_modes() {
    const config::PortSet outputs = config_.outputs();
    std::size_t merged_queues = 0;
    for (std::size_t id = 0; id < config_.ports.size(); ++id) {
      const config::Port& port = config_.ports[id];
      if (!port.reads_interfaces() || (outputs & config::port_bit(id)) != 0) continue;
      plan_.merged_ports |= config::port_bit(id);
      merged_queues += port.queues;
    }
    const bool can_stay =
        std::all_of(rx_.begin(), rx_.end(), [&](std::size_t i) { return plan_.lcores[i].parse; });
    const bool must_steer = parse_.size() > 1 && (config_.flows || merged_queues > 1);
    plan_.dispatch =
        config_.dispatch.value_or(can_stay && !must_steer ? Dispatch::local : Dispatch::hash);
    if (plan_.dispatch == Dispatch::local && !can_stay) {
      problems_.add(config_.dispatch_place,
                    "\"dispatch: local\" needs a parse stage on every lcore that has rx");
    }
    plan_.steers_by_addresses = std::ranges::any_of(config_.rules, [](const config::Rule& rule) {
      return rule.balance && rule.balance->by_addresses;
    });
    plan_.may_steer =
        parse_.size() > 1 && config_.dispatch.value_or(Dispatch::hash) == Dispatch::hash;
    plan_.carries_headers = plan_.may_steer || config_.reassemble;
    plan_.when_full = config_.when_full.value_or(
        config_.reads_only_files() ? config::WhenFull::wait : config::WhenFull::drop);
    if (config_.flows && !parse_.empty())
      plan_.flows_per_stage = (config_.flows->capacity + parse_.size() - 1) / parse_.size();
  }

  // Order is restored only within an lcore. So one reads all the taps' queues, unless the user has
  // chosen a dispatch that does without order; and one reads all files, if flows need their order.
  void assign_inputs() {
    std::size_t turn = 0, queues = 0;
    const auto deal = [&](bool is_one_group, auto is_member) {
      const std::size_t before = queues;
      for (std::size_t id = 0; id < config_.ports.size(); ++id) {
        const config::Port& port = config_.ports[id];
        for (unsigned queue = 0; port.is_read && is_member(port, id) && queue < port.queues;
             ++queue, ++queues) {
          plan_.lcores[rx_[(is_one_group ? turn : turn++) % rx_.size()]].inputs.push_back(
              {static_cast<config::PortId>(id), queue});
        }
      }
      turn += is_one_group && queues != before ? 1 : 0;
    };
    const auto is_merged = [this](const config::Port& /*port*/, std::size_t id) {
      return (plan_.merged_ports & config::port_bit(id)) != 0;
    };
    deal(plan_.dispatch == Dispatch::hash, is_merged);
    deal(false, [&](const config::Port& port, std::size_t id) {
      return !port.is_file && !is_merged(port, id);
    });
    deal(config_.flows.has_value(),
         [](const config::Port& port, std::size_t /*id*/) { return port.is_file; });
    if (turn < rx_.size() && !config_.lcores.empty()) {
      plan_.warnings.push_back(
          queues < rx_.size()
              ? fmt::format("{} lcores have rx, but there are only {} receive queues", rx_.size(),
                            queues)
              : fmt::format(
                    "{} lcores have rx, but only {} will read, since inputs that are kept in "
                    "order share one",
                    rx_.size(), turn));
    }
    rx_.resize(std::min(turn, rx_.size()));
    if (config_.flows && rx_.size() > 1 && plan_.dispatch == Dispatch::local) {
      plan_.warnings.emplace_back(
          "with \"dispatch: local\", a flow whose packets come through several lcores' queues is "
          "tracked as several");
    }
  }

  // A parse stage whose lcore reads nothing has to be fed by the hash.
  void find_spread_ports() {
    if (!plan_.steers() || !config_.flows || rx_ != parse_) return;
    for (std::size_t id = 0; id < config_.ports.size(); ++id) {
      const config::Port& port = config_.ports[id];
      if (port.is_read && port.queues > 1 && (plan_.merged_ports & config::port_bit(id)) == 0)
        plan_.spread_ports |= config::port_bit(id);
    }
  }

  void connect_rx_to_parse() {
    const bool shared = plan_.dispatch == Dispatch::shared;
    for (const std::size_t lcore : parse_) {
      if (!shared || plan_.rings.empty()) {
        plan_.rings.push_back({shared ? "parse" : fmt::format("parse{}", plan_.rings.size())});
      }
      plan_.rings.back().readers.push_back(lcore);
      plan_.lcores[lcore].parse_ring = plan_.rings.size() - 1;
    }
    for (std::size_t ring = 0; ring < plan_.rings.size(); ++ring) {
      for (const std::size_t lcore : rx_) {
        if (plan_.dispatch == Dispatch::local && plan_.lcores[lcore].parse_ring != ring) continue;
        plan_.rings[ring].writers.push_back(lcore);
        plan_.lcores[lcore].rx_rings.push_back(ring);
      }
      if (!plan_.rings[ring].writers.empty() || config_.lcores.empty()) continue;
      plan_.warnings.push_back(fmt::format(
          "the parse stage on lcore {} gets no packets; \"dispatch: hash\" would feed it",
          plan_.rings[ring].readers.front()));
    }
  }

  // Every port that can send gets rings, so that a reload may start to use it.
  void connect_parse_to_tx() {
    std::size_t turn = 0;
    for (std::size_t id = 0; id < config_.ports.size(); ++id) {
      const config::Port& port = config_.ports[id];
      const bool sends = port.role != config::Port::Role::source && port.retirement == 0;
      const std::size_t count =
          sends ? std::min({tx_.size(), parse_.size(), std::size_t{port.transmit_queues}}) : 0;
      plan_.tx_queues_by_port.push_back(count);
      std::vector<Plan::TxQueue> tx_queues;
      for (unsigned index = 0; index < count; ++index) {
        const std::size_t lcore = tx_[turn++ % tx_.size()];
        tx_queues.push_back({{static_cast<config::PortId>(id), index}, plan_.rings.size()});
        plan_.lcores[lcore].tx_queues.push_back(tx_queues.back());
        plan_.rings.push_back(
            {"tx:" + port.name + (count > 1 ? fmt::format(":{}", index) : ""), {}, {lcore}});
      }
      for (std::size_t stage = 0; sends && stage < parse_.size(); ++stage) feed(tx_queues, stage);
    }
    // A port may itself be named like another's transmit queue.
    std::set<std::string> names;
    for (Plan::Ring& ring : plan_.rings) {
      while (!names.insert(ring.name).second) ring.name += '+';
    }
  }

  // A parse stage uses one transmit queue of each port, which keeps its flows in order: its own
  // lcore's, if any.
  void feed(const std::vector<Plan::TxQueue>& tx_queues, std::size_t stage) {
    const std::size_t lcore = parse_[stage];
    Plan::TxQueue chosen = tx_queues[stage % tx_queues.size()];
    for (const Plan::TxQueue& tx_queue : tx_queues) {
      if (plan_.rings[tx_queue.ring].readers.front() == lcore) chosen = tx_queue;
    }
    plan_.lcores[lcore].parse_outputs.push_back(chosen);
    plan_.rings[chosen.ring].writers.push_back(lcore);
  }

  // Enough for every ring to be full while every stage holds a burst of the longest packets.
  void size_pool() {
    constexpr std::size_t longest_chain = max_frame_size / segment_size;
    const std::size_t per_ring = PacketRing::buffer_budget(config_.ring_size) + longest_chain;
    const std::size_t popped = buffers_per_pop + longest_chain;
    const std::size_t received = segments_per_burst + longest_chain;
    // A burst, the segments that it is cut into, and the fragments that wait.
    const std::size_t per_intake = 2 * received + FragmentTable::most_waiting_segments +
                                   (config_.reassemble ? 2 * Reassembler::most_buffers : 0);
    constexpr std::size_t most_counted_editors = 32;
    const auto editors = std::count_if(
        config_.rules.begin(), config_.rules.end(),
        [](const config::Rule& rule) { return rule.continues && !rule.actions.empty(); });
    const std::size_t per_parse =
        per_intake + received * (1 + std::min<std::size_t>(editors, most_counted_editors));
    plan_.buffers = plan_.rings.size() * per_ring + parse_.size() * per_parse +
                    rx_.size() * (plan_.steers() ? per_intake : received) +
                    (plan_.lcores.size() + 1) * pool_cache_size * 3 / 2;
    for (const Plan::Lcore& lcore : plan_.lcores)
      plan_.buffers += lcore.inputs.size() > 1 ? lcore.inputs.size() * received : 0;  // read ahead
    for (std::size_t id = 0; id < config_.ports.size(); ++id)
      plan_.buffers += config_.ports[id].buffers + plan_.tx_queues_by_port[id] * popped;
  }

  const config::Config& config_;
  const std::vector<unsigned>& cpus_;
  std::optional<std::size_t> lcore_count_;
  config::Problems problems_;
  Plan plan_;
  std::vector<std::size_t> rx_, parse_, tx_;
};

}  // namespace

Plan make_plan(const config::Config& config, const std::vector<unsigned>& allowed_cpus,
               std::optional<std::size_t> lcore_count) {
  return Planner{config, allowed_cpus, lcore_count}.make();
}

std::vector<std::string_view> stage_names(const config::Lcore& lcore) {
  std::vector<std::string_view> names;
  if (lcore.rx) names.emplace_back("rx");
  if (lcore.parse) names.emplace_back("parse");
  if (lcore.tx) names.emplace_back("tx");
  return names;
}

}  // namespace ringpipe
