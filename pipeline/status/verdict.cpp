#include "pipeline/status/verdict.hpp"

#include <cmath>

#include <fmt/format.h>

#include "config/problem.hpp"
#include "pipeline/status/growth.hpp"
#include "pipeline/status/losses.hpp"
#include "pipeline/status/monitor.hpp"
#include "pipeline/status/port_problem.hpp"
#include "pipeline/status/shell_word.hpp"
#include "pipeline/status/status.hpp"

namespace ringpipe {
namespace {

using Problems = std::vector<Problem>;

std::string counted(std::uint64_t count, const std::string& noun) {
  return fmt::format("{} {}{}", grouped(count), noun, count == 1 ? "" : "s");
}

Problem problem_of(const LossReport& loss, const std::string& predicate, double rate) {
  return {.level = loss.level,
          .kind = loss.kind,
          .port = loss.port,
          .rule = loss.rule,
          .text = loss.subject + " " + predicate + ".",
          .remedy = loss.remedy,
          .command = loss.command,
          .unit = loss.unit,
          .rate = rate,
          .total = loss.total};
}

// A sensor that is down, failed or stalled is one problem, whichever ways its packets are lost.
bool explains(const Snapshot::Port& port, const LossReport& loss) {
  return loss.port == port.name && loss.kind != "missed" && loss.kind != "receive_errors" &&
         (port.state == PortState::link_down || port.state == PortState::failed ||
          port.state == PortState::stalled);
}

// Such a loss is over, though the rates still have it. A stream that is up has a client, but
// another port may refuse packets for want of a link that it has not yet seen go.
bool has_come_back(const LossReport& loss, const Snapshot& now) {
  const auto was_away = [&](const Snapshot::Port& port) {
    return port.name == loss.port && (!port.up || port.peers != 0);
  };
  return loss.kind == "link_down" && (std::ranges::any_of(now.recent->baseline->ports, was_away) ||
                                      std::ranges::any_of(now.ports, was_away));
}

void add_ports_and_losses(Verdict& verdict, const Snapshot& now, const Snapshot& grown) {
  std::vector<LossReport> current = losses(grown, now);
  std::vector<LossReport> past = losses(now, now);
  for (std::size_t i = 0; i < now.ports.size(); ++i) {
    const Snapshot::Port& port = now.ports[i];
    std::optional<Problem> problem = state_problem(port, now);
    if (!problem) continue;
    const auto is_explained = [&](const LossReport& loss) { return explains(port, loss); };
    if (std::erase_if(current, is_explained) != 0) {
      std::erase_if(past, is_explained);
      problem->level = Level::critical;
      problem->rate = per_second(grown.ports[i].all_lost(), grown);
      problem->total = port.all_lost();
    }
    verdict.problems.push_back(*problem);
  }
  for (const LossReport& loss : current) {
    verdict.problems.push_back(problem_of(loss, loss.present, per_second(loss.count, grown)));
    if (has_come_back(loss, now)) verdict.problems.back().level = Level::warning;
    std::erase_if(past, [&](const LossReport& it) {
      return it.kind == loss.kind && it.port == loss.port && it.total == loss.total;
    });
  }
  for (const LossReport& loss : past) {
    if (loss.unit == "packets") verdict.earlier.push_back(problem_of(loss, loss.past, 0));
  }
}

// These losses are in the totals still, though their ports are not there to show them.
void add_removed_ports(Problems& earlier, const Snapshot& now) {
  std::uint64_t total = 0;
  for (std::size_t reason = 0; reason < drop_reasons.size(); ++reason)
    total += is_laid_on_outputs(reason) ? now.lost_by_removed_ports[reason] : 0;
  if (total == 0) return;
  earlier.push_back({.kind = "removed_ports",
                     .text = "Outputs that a reload has since removed lost packets.",
                     .remedy = "The recent events name them.",
                     .total = total});
}

// A ring that stays full is about to lose packets or, with `when_full: wait`, holds up the rest.
void add_full_rings(Problems& problems, const Snapshot& grown) {
  if (grown.is_file_job) return;  // it reads as fast as its outputs take, so its rings are full
  for (const Snapshot::Ring& ring : grown.rings) {
    const auto is_known = [&](const Problem& it) {
      return it.port == ring.port && (!ring.port.empty() || it.kind == "ring_full");
    };
    if (4 * ring.occupancy < 3 * ring.capacity || std::ranges::any_of(problems, is_known) ||
        (ring.port.empty() && grown.waits_when_full))
      continue;
    problems.push_back(
        {.kind = "ring_filling",
         .port = ring.port,
         .text = fmt::format(
             "{} is slow: ring {} stays nearly full.",
             ring.port.empty() ? "The parse stage" : "Output " + config::quote(ring.port),
             config::quote(ring.name)),
         .remedy =
             std::string{grown.waits_when_full
                             ? R"(With "when_full: wait" it holds up every input and output. )"
                             : "Packets will be lost once it is full. "} +
             (ring.port.empty() ? R"(Add "lcores" that parse.)"
                                : "Check that its sensor reads, or send it less.")});
  }
}

// A rule that continues may still feed a recording, so only the last rule of a packet is looked at.
bool delivers_any(const Snapshot& grown) {
  const bool has_last_sender = std::ranges::any_of(
      grown.rules, [](const Snapshot::Rule& rule) { return rule.outputs != 0 && !rule.continues; });
  return std::ranges::any_of(grown.rules, [&](const Snapshot::Rule& rule) {
    return rule.packets != 0 && (rule.verdict == "forward" || rule.verdict == "balance") &&
           (!rule.continues || !has_last_sender);
  });
}

void add_dropping_everything(Problems& problems, const Snapshot& now, const Snapshot& grown) {
  constexpr std::uint64_t least = 100;  // fewer may miss every rule that sends by chance
  const std::size_t no_rule = DropReason{"no_rule"}.index();
  if (delivers_any(grown)) return;
  Problem problem{.kind = "nothing_sent",
                  .text = "No rule matches what arrives, so the sensors get nothing.",
                  .remedy = "If that is not meant, compare the rules with a capture of the drops.",
                  .command = capture_drops_command(now.control_socket),
                  .total = now.dropped_for(no_rule)};
  std::uint64_t most = grown.dropped_for(no_rule);
  for (std::size_t i = 0; i < grown.rules.size(); ++i) {
    const Snapshot::Rule& rule = grown.rules[i];
    if (rule.verdict != "drop" || rule.packets <= most) continue;
    most = rule.packets;
    problem.rule = rule.name;
    problem.text = fmt::format("Rule {} drops what arrives, and the sensors get nothing.",
                               config::quote(rule.name));
    problem.total = now.rules[i].packets;
  }
  if (!problem.rule.empty()) {
    problem.remedy =
        "The first rule that matches decides. If this is not meant, narrow the rule or "
        "move it down, and reload.";
    problem.command.clear();
  }
  problem.rate = per_second(most, grown);
  if (most >= least) problems.push_back(problem);
}

void add_daemon(Problems& problems, const Snapshot& now) {
  if (now.stuck_lcore) {
    problems.push_back({.level = Level::critical,
                        .kind = "stuck_lcore",
                        .text = fmt::format("Lcore {} has stopped polling.", *now.stuck_lcore),
                        .remedy = "See whether another task holds its CPU. If not, restart."});
  }
  if (const std::optional<std::string>& error = now.recent->reload_error) {
    problems.push_back({.kind = "reload_failed",
                        .text = "The last reload failed, so the old rules still run.",
                        .error = *error,
                        .remedy = now.control_socket.empty()
                                      ? "Correct what the error names, and send ringpipe SIGHUP."
                                      : "Correct what the error names, and reload.",
                        .command = control_command(now.control_socket, "reload")});
  }
  const auto is_full_table = [](const Problem& it) { return it.kind == "flow_table_full"; };
  if (now.flows.capacity != 0 && now.flows.active >= now.flows.capacity &&
      std::ranges::none_of(problems, is_full_table)) {
    problems.push_back(
        {.kind = "flow_table_full",
         .text = "The flow table is full, so it has no room for the next flow.",
         .remedy = R"(Raise "flows.capacity" or shorten its timeouts, and restart.)"});
  }
}

std::string summary_of(const Verdict& verdict, const Snapshot& now, const Snapshot& grown) {
  double rate = 0;
  for (const Problem& problem : verdict.problems)
    rate += problem.level == Level::critical ? problem.rate : 0;
  if (rate >= 1) return "Losing " + counted(std::llround(rate), "packet") + " a second.";
  if (rate > 0) return "Losing a packet now and then.";
  if (const std::size_t count = verdict.problems.size(); count != 0) {
    return counted(count, verdict.level == Level::critical ? "problem" : "warning") +
           (count == 1 ? " needs" : " need") + " your attention.";
  }
  std::uint64_t earlier = 0;
  for (const Problem& loss : verdict.earlier) earlier += loss.total;
  const bool is_idle = grown.received == 0 && now.seconds >= 1;
  const std::string idle = is_idle ? " No packets are arriving." : "";
  if (earlier == 0) return "No packet has been lost." + idle;
  return fmt::format("Losing nothing now; {} {} lost earlier.{}", counted(earlier, "packet"),
                     earlier == 1 ? "was" : "were", idle);
}

}  // namespace

Verdict verdict_of(const Snapshot& now, const Snapshot& grown) {
  Verdict verdict;
  add_ports_and_losses(verdict, now, grown);
  add_removed_ports(verdict.earlier, now);
  add_full_rings(verdict.problems, grown);
  add_dropping_everything(verdict.problems, now, grown);
  add_daemon(verdict.problems, now);
  // Not by rate, or lines would swap places while they are being read.
  std::ranges::stable_sort(verdict.problems, std::greater{}, [](const Problem& it) {
    return std::pair{it.level, it.rate > 0};
  });
  std::ranges::stable_sort(verdict.earlier, std::greater{}, &Problem::total);
  if (!verdict.problems.empty()) verdict.level = verdict.problems.front().level;
  verdict.summary = summary_of(verdict, now, grown);
  return verdict;
}

}  // namespace ringpipe
