#include "pipeline/status/losses.hpp"

#include "config/problem.hpp"
#include "pipeline/status/reason_help.hpp"
#include "pipeline/status/shell_word.hpp"

namespace ringpipe {
namespace {

constexpr std::size_t rx_stage = 0, parse_stage = 1, tx_stage = 2;
constexpr std::size_t ring_full = DropReason{"ring_full"}.index();

// Whether the ports' own counts already have these drops.
bool is_counted_by_outputs(std::size_t stage, std::size_t reason) {
  const std::string_view name = drop_reasons[reason].name;
  if (stage == parse_stage) return name == "ring_full" || name == "shed";
  return stage == tx_stage && is_laid_on_outputs(reason);
}

LossReport dropped_as(std::size_t reason, std::string subject) {
  const std::string name{drop_reasons[reason].name};
  return {.kind = name,
          .subject = std::move(subject),
          .present = "loses packets as " + name,
          .past = "lost packets as " + name,
          .remedy = std::string{reason_help[reason].remedy}};
}

void say(LossReport& loss, std::string present, std::string past) {
  loss.present = std::move(present);
  loss.past = std::move(past);
}

// `ring_drops` tells an output that is slow as a whole from one with a single slow client.
void explain_overflow(LossReport& loss, const Snapshot::Port& port, bool ring_drops) {
  say(loss, "cannot keep up", "could not keep up");
  if (port.kind == "record" || port.kind == "write") {
    loss.remedy = R"(Its disk or reader is too slow. Use a faster one, or send it less with a )"
                  R"("cutoff" or "slice". For short bursts, raise "rings.size".)";
  } else if (!ring_drops && port.kind == "pcap_server") {
    const std::string who = port.slow_peers.empty() ? "" : ": " + port.slow_peers;
    say(loss, "has a client that cannot keep up" + who,
        "had a client that could not keep up" + who);
    loss.remedy =
        "Only the slow client misses packets. Make it faster, disconnect it, or give it "
        "a port of its own with less traffic.";
  }
}

const char* remedy_for_too_big(const Snapshot::Port& port) {
  if (port.kind == "interface") {
    return R"(Raise the MTU of its interface and of the sensor's, with "ip link set INTERFACE mtu )"
           R"(9000", or put "slice" in the rule. A capture of the drops shows their lengths.)";
  }
  if (port.kind == "pci" || port.kind == "vdev")
    return R"(Raise the port's "mtu" and restart, or put "slice" in the rule.)";
  return R"(This kind of port has no MTU to raise, so put "slice" in the rule.)";
}

// What a port of this kind lacks while it is down.
std::string way_out(const Snapshot::Port& port) {
  if (port.kind == "pcap_server") return "a client";
  if (port.kind == "pcap_client") return "a connection";
  return port.kind == "remote" ? "a route" : "a link";
}

LossReport loss_at_output(const Snapshot& counted, const Snapshot::Port& port, std::size_t reason) {
  LossReport loss = dropped_as(reason, "Output " + config::quote(port.name));
  loss.port = port.name;
  if (reason == ring_full) {
    explain_overflow(loss, port, std::ranges::any_of(counted.rings, [&](const auto& ring) {
                       return ring.port == port.name && ring.dropped != 0;
                     }));
  } else if (loss.kind == "shed") {
    say(loss, "has fallen behind, so the tails of its largest flows are shed",
        "could not keep up, so the tails of its largest flows were shed");
  } else if (loss.kind == "too_big") {
    say(loss, "is given packets that are too long for it",
        "was given packets that were too long for it");
    loss.remedy = remedy_for_too_big(port);
    loss.command = capture_drops_command(counted.control_socket);
  } else if (loss.kind == "link_down") {
    say(loss, "has just been without " + way_out(port), "was without " + way_out(port));
    loss.remedy = "If this recurs, look at why the sensor or its link goes away.";
  } else if (loss.kind == "tx_error") {
    const std::string error = port.last_error.empty() ? "" : ": " + port.last_error;
    say(loss, "refuses packets" + error, "refused packets" + error);
  }
  return loss;
}

LossReport missed_at(const Snapshot::Port& port, bool waits_when_full) {
  std::string remedy;
  if (waits_when_full)
    remedy += R"(With "when_full: wait", a slow output holds up the inputs, so look for a full )"
              "ring first. ";
  remedy += R"(For bursts, raise the port's "buffer" or "descriptors". For a steady load, add )"
            R"("queues" and "lcores", and lift any CPU quota.)";
  if (port.watching)
    remedy += " If the log says that an interface sent more than could be held, list it sooner.";
  return {.kind = "missed",
          .port = port.name,
          .subject = "Input " + config::quote(port.name),
          .present = "overflows before ringpipe reads it",
          .past = "overflowed before ringpipe read it",
          .remedy = remedy};
}

LossReport damaged_at(const Snapshot::Port& port) {
  return {.kind = "receive_errors",
          .port = port.name,
          .subject = "Input " + config::quote(port.name),
          .present = "discards frames with a bad CRC or length",
          .past = "discarded frames with a bad CRC or length",
          .remedy = "Check its cable, transceiver and MTU.",
          .unit = "frames",
          .level = Level::warning};
}

void name_empty_balance(LossReport& loss, const Snapshot& counted) {
  std::size_t rules = 0;
  std::uint64_t most = 0;
  for (const Snapshot::Rule& rule : counted.rules) {
    if (rule.verdict != "balance" || rule.outputs != 0 || rule.packets == 0) continue;
    ++rules;
    if (rule.packets > most) loss.rule = rule.name;
    most = std::max(most, rule.packets);
  }
  loss.subject = rules == 0 ? "A rule" : "Rule " + config::quote(loss.rule);
  if (rules > 1) loss.subject += ", like " + std::to_string(rules - 1) + " more,";
  say(loss, "has no sensor to balance over", "had no sensor to balance over");
}

LossReport loss_in_stage(const Snapshot& counted, std::size_t stage, std::size_t reason) {
  LossReport loss =
      dropped_as(reason, "The " + std::string{Snapshot::stage_names[stage]} + " stage");
  if (reason == ring_full) {
    loss.subject = "The parse stage";  // the rx stage drops what that has no room for
    say(loss, "cannot keep up with the inputs", "could not keep up with the inputs");
    loss.remedy = R"(ringpipe itself is short of CPU. Add "lcores" that parse, and lift any CPU )"
                  R"(quota. For short bursts, raise "rings.size".)";
  } else if (loss.kind == "no_sensor") {
    name_empty_balance(loss, counted);
  } else if (loss.kind == "no_buffer") {
    say(loss, "finds no free packet buffer", "found no free packet buffer");
  } else if (loss.kind == "too_big" && stage == rx_stage) {
    loss.subject = "An interface";
    say(loss, "delivers frames too long to read whole", "delivered frames too long to read whole");
    loss.remedy = R"(Turn its receive offloads off, with "ethtool -K INTERFACE gro off lro off".)";
  } else if (loss.kind == "too_big") {
    loss.subject = "An action";
    say(loss, "would make packets too long", "would have made packets too long");
    loss.remedy = R"(Put "slice" before it. A capture of the drops names the rule.)";
    loss.command = capture_drops_command(counted.control_socket);
  } else if (loss.kind == "shutdown") {
    loss.subject = "A port that was closed";
    say(loss, "still had packets waiting", "still had packets waiting");
    loss.level = Level::warning;  // it happens once, so it is over by the time that it is seen
  }
  return loss;
}

LossReport lost_records(const Snapshot::Flows::Records& records) {
  const bool is_log = records.to == "log";
  LossReport loss{.kind = "flow_records",
                  .subject = is_log ? "The flow log" : "The IPFIX collector",
                  .remedy = "Packets still go on. ",
                  .unit = "records",
                  .level = Level::warning};
  if (2 * records.overflowed > records.lost) {
    say(loss, "cannot keep up with the flows that end",
        "could not keep up with the flows that ended");
    loss.remedy += is_log ? "Give the log a faster disk or reader, or do not compress it."
                          : "Check the speed of the path to it, and lift any CPU quota.";
  } else if (is_log) {
    say(loss, "cannot be written", "could not be written");
    loss.remedy +=
        "Check that its disk has room, or that its reader runs. ringpipe's own log has the error.";
  } else {
    say(loss, "cannot be reached", "could not be reached");
    loss.remedy +=
        R"(Check that it runs, and the address in "flows.ipfix". ringpipe's own log has the error.)";
  }
  return loss;
}

std::uint64_t flows_without_room(const Snapshot::Flows& flows) {
  return flows.refused[0] + flows.ended[static_cast<std::size_t>(FlowEnd::evicted)];
}

std::uint64_t details_without_room(const Snapshot::Flows& flows) {
  return std::accumulate(flows.refused.begin() + 1, flows.refused.end(), std::uint64_t{0});
}

class Collector {
 public:
  Collector(const Snapshot& counted, const Snapshot& now) : counted_(counted), now_(now) {}

  std::vector<LossReport> all() {
    for (std::size_t i = 0; i < now_.ports.size(); ++i) add_port(counted_.ports[i], now_.ports[i]);
    for (std::size_t stage = 0; stage < Snapshot::stage_names.size(); ++stage) {
      for (std::size_t reason = 0; reason < drop_reasons.size(); ++reason) {
        if (drop_reasons[reason].on_purpose() || is_counted_by_outputs(stage, reason)) continue;
        if (const std::uint64_t count = counted_.dropped[stage][reason])
          add(loss_in_stage(counted_, stage, reason), count, now_.dropped[stage][reason]);
      }
    }
    add_flows(counted_.flows, now_.flows);
    return std::move(losses_);
  }

 private:
  void add(LossReport loss, std::uint64_t count, std::uint64_t total) {
    loss.count = count;
    loss.total = total;
    if (count != 0) losses_.push_back(std::move(loss));
  }

  void add_port(const Snapshot::Port& counted, const Snapshot::Port& now) {
    if (counted.missed != 0) add(missed_at(now, now_.waits_when_full), counted.missed, now.missed);
    if (counted.receive_errors != 0)
      add(damaged_at(now), counted.receive_errors, now.receive_errors);
    for (std::size_t reason = 0; reason < drop_reasons.size(); ++reason) {
      if (counted.lost[reason] != 0 && is_laid_on_outputs(reason))
        add(loss_at_output(counted_, now, reason), counted.lost[reason], now.lost[reason]);
    }
  }

  void add_flows(const Snapshot::Flows& counted, const Snapshot::Flows& now) {
    LossReport table{.kind = "flow_table_full",
                     .subject = "The flow table",
                     .present = "is full, so flows are evicted or not tracked",
                     .past = "was full, so flows were evicted or not tracked",
                     .remedy =
                         R"(Their packets still go on, but escape "cutoff" and have no whole )"
                         R"(record. Raise "flows.capacity" or shorten its timeouts, and restart.)",
                     .unit = "times",
                     .level = Level::warning};
    add(table, flows_without_room(counted), flows_without_room(now));
    table.kind = "flow_details";
    say(table, "has no room for some flows' counts or server names",
        "had no room for some flows' counts or server names");
    table.remedy = R"(Their packets still go on. Raise "flows.capacity", and restart.)";
    add(table, details_without_room(counted), details_without_room(now));
    for (std::size_t i = 0; i < now.records.size(); ++i) {
      add(lost_records(counted.records[i]), counted.records[i].lost, now.records[i].lost);
    }
  }

  const Snapshot& counted_;
  const Snapshot& now_;
  std::vector<LossReport> losses_;
};

}  // namespace

std::vector<LossReport> losses(const Snapshot& counted, const Snapshot& now) {
  return Collector{counted, now}.all();
}

// The pool of buffers is shared, and a port that has been shut down is gone.
bool is_laid_on_outputs(std::size_t reason) {
  return reason != DropReason{"no_buffer"}.index() && reason != DropReason{"shutdown"}.index();
}

std::string subject_of(const Snapshot::Port& port) {
  const char* const role =
      port.is_read == port.is_output ? "Port " : (port.is_read ? "Input " : "Output ");
  return role + config::quote(port.name);
}

}  // namespace ringpipe
