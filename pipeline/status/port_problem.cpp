#include "pipeline/status/port_problem.hpp"

#include <fmt/format.h>

#include "pipeline/status/losses.hpp"
#include "pipeline/status/shell_word.hpp"
#include "pipeline/status/status.hpp"

namespace ringpipe {
namespace {

const char* remedy_for_down(const Snapshot::Port& port) {
  if (port.kind == "pcap_server") {
    return port.is_read ? "Start the program that sends to it, and check its address and \"allow\"."
                        : "Start the sensor, and check the address that it dials and \"allow\".";
  }
  if (port.kind == "pcap_client")
    return "Start the program that listens there, and check the address. ringpipe keeps trying.";
  if (port.kind == "remote") return "Check that the sensor runs, and the route to it.";
  if (port.kind == "vdev") return "Start the program at the other end of the device.";
  if (port.cause == "there is no such interface")
    return R"(Compare its "interface" with "ip link". It is opened as soon as it appears.)";
  return "Check that the interface is up, and then its cable and the device at the other end.";
}

const char* remedy_for_failure(const Snapshot::Port& port) {
  if (port.is_read) return "Mend or replace what it reads, and restart.";
  if (port.kind != "record") {
    return "Mend what the error names, such as a full disk or a reader that has gone. If the port "
           "stays failed, restart.";
  }
  return port.cause.ends_with("no older file to delete")
             ? R"(Make room on its disk, or lower "free" in its "keep" and reload.)"
             : "Check that its folder exists and can be written, and that the disk has room. "
               "ringpipe keeps trying.";
}

void explain_no_interface(Problem& problem, std::uint64_t held) {
  problem.level = Level::warning;
  problem.kind = "no_interface";
  if (held == 0) {
    problem.text = "matches no interface";
    problem.remedy =
        R"(Compare its patterns with "ip link". New interfaces are read as they appear.)";
  } else {
    problem.text = fmt::format("reads no interface, and holds the packets of {}", grouped(held));
    problem.remedy = R"(Its list says "hold" until a reload decides. If this lasts, check the )"
                     R"(program that keeps the list, such as "ringpipe kubernetes".)";
  }
}

void explain_draining(Problem& problem, const Snapshot::Port& port, const Snapshot& now) {
  problem.kind = "draining";
  const bool is_stopped = port.state != PortState::draining;
  problem.level = is_stopped && !port.is_replaced ? Level::critical : Level::warning;
  if (is_stopped) {
    problem.text = "is draining, and has been stopped: " + port.cause;
    problem.remedy = "Once its sensor runs again, end the drain, or it will get no flows.";
  } else if (!port.is_replaced) {
    problem.text = "is draining " + port.cause + ", but still gets new flows";
    problem.remedy = R"(No other sensor can take them, or a rule has it in "forward". Add or )"
                     "bring back a sensor before you stop this one, or end the drain.";
  } else {
    problem.text = fmt::format("is draining {}, and has {} live flow{}", port.cause,
                               grouped(port.flows), port.flows == 1 ? "" : "s");
    problem.remedy =
        "Its sensor can be stopped once it has no live flows. Afterwards, end the drain.";
  }
  if (port.is_set_to_drain) {
    problem.remedy += R"( To end it, take "drain: true" out and reload.)";
  } else {
    const char* const flags = port.name.starts_with('-') ? "--undo -- " : "--undo ";
    problem.command = control_command(now.control_socket, "drain", flags + shell_word(port.name));
  }
}

// Gives the text without its subject.
void explain_state(Problem& problem, const Snapshot::Port& port, const Snapshot& now) {
  switch (port.state) {
    case PortState::link_down:
      if (port.draining) return explain_draining(problem, port, now);
      problem.text = "is down: " + port.cause;
      problem.remedy = remedy_for_down(port);
      break;
    case PortState::failed:
      problem.level = Level::critical;
      problem.text = "has failed: " + port.cause;
      problem.remedy = remedy_for_failure(port);
      return;
    case PortState::probe_failed:
      if (port.draining) return explain_draining(problem, port, now);
      problem.text = "fails its probe: " + port.cause;
      problem.remedy = "Check that the sensor runs, and answers at its probe's address.";
      break;
    case PortState::probe_overruled:
      problem.text =
          "fails its probe, as all of its pool do, so it is sent to anyway: " + port.cause;
      problem.remedy = "Check the probes' addresses first, and then whether the sensors run.";
      return;
    case PortState::probe_pending:
      problem.level = Level::warning;
      problem.text = "has not answered its probe yet";
      problem.remedy = "If this lasts, check the probe's address.";
      break;
    case PortState::stalled:
      problem.text = "has stalled: " + port.cause;
      problem.remedy = "The sensor may be loading its rules. If it hangs, restart it.";
      if (now.waits_when_full && !port.is_replaced)
        problem.remedy += R"( With "when_full: wait" it holds up the other outputs too.)";
      break;
    case PortState::draining: return explain_draining(problem, port, now);
    case PortState::up: return;
  }
  if (port.is_replaced) problem.remedy += " Meanwhile the other sensors take its new flows.";
}

}  // namespace

std::optional<Problem> state_problem(const Snapshot::Port& port, const Snapshot& now) {
  const bool is_needed = port.is_read || (port.is_output && !port.is_replaced);
  Problem problem{.level = is_needed ? Level::critical : Level::warning,
                  .kind = port.state_name(),
                  .port = port.name};
  if (port.state != PortState::up) {
    explain_state(problem, port, now);
  } else if (port.deaf) {
    problem.kind = "deaf";
    problem.text = "does not read what arrives";
    problem.remedy = "ringpipe keeps reopening it. If this lasts, take the interface down and up.";
  } else if (port.watching && port.watching->interfaces == 0) {
    explain_no_interface(problem, port.watching->held);
  } else {
    return std::nullopt;
  }
  problem.text = subject_of(port) + " " + problem.text + ".";
  return problem;
}

}  // namespace ringpipe
