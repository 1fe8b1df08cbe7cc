#include <fmt/format.h>
#include <cmath>

#include <CLI/CLI.hpp>

#include "config/problem.hpp"
#include "pipeline/cli/commands.hpp"
#include "stages/base/log.hpp"

namespace ringpipe::cli {
namespace {

class CommandLine {
 public:
  CommandLine() {
    app_.set_version_flag("--version", "ringpipe " RINGPIPE_VERSION);
    app_.require_subcommand(0, 1);
    app_.footer("Exit status: 0 success, 1 failure while running, 2 wrong usage or configuration.");
    add_forwarding_commands();
    add_offline_commands();
    add_client_commands();
    add_flow_commands();
    add_recording_commands();
    add_kubernetes_command();
    add_anonymize_command();
    add_extcap_command();
  }

  int execute(int argc, char** argv) {
    try {
      app_.parse(argc, argv);
    } catch (const CLI::ParseError& error) {
      return app_.exit(error) == 0 ? 0 : 2;
    }
    if (command_ == nullptr) {
      fmt::print(stderr, "{}", app_.help());
      return 2;
    }
    if (std::isnan(options_.duration + options_.interval))
      throw config::Error("a time must be a number of seconds");
    const auto level = std::find(levels_.begin(), levels_.end(), log_level_) - levels_.begin();
    log::configure(static_cast<log::Level>(level), log_format_ == "json");
    return command_(options_);
  }

 private:
  CLI::App& add(const char* name, const char* purpose, int (*command)(const Options&)) {
    return *app_.add_subcommand(name, purpose)->callback([this, command] { command_ = command; });
  }

  CLI::Option* add_config(CLI::App& command) {
    return command.add_option("-c,--config", options_.config, "The configuration")
        ->type_name("FILE");
  }

  CLI::Option* add_filter(CLI::App& command) {
    return command
        .add_option("filter", options_.filter_words,
                    "Keep only packets that match, in tcpdump's language")
        ->type_name("");
  }

  CLI::Option* add_key_file(
      CLI::App& command, const char* flag = "--anonymize",
      const char* meaning = "Replace addresses by this key, and cut payloads") {
    return command
        .add_option_function<std::string>(
            flag, [this](const std::string& path) { options_.key_file = path; }, meaning)
        ->type_name("KEY_FILE");
  }

  void add_daemon_options(CLI::App& command) {
    command.add_option("--duration", options_.duration, "Stop after this long")
        ->option_text("SECONDS")
        ->check(CLI::Range(0.0, 1e9));
    command.add_option("--summary", options_.summary, "Write the final counters as JSON")
        ->type_name("FILE");
    const auto note_flag = [this](const std::string& /*value*/) { options_.serves_by_flag = true; };
    command.add_option("--listen", options_.listen, "Serve the status page and metrics here")
        ->each(note_flag)
        ->type_name("ADDR:PORT");
    command.add_option("--socket", options_.socket, "Open a control socket here")
        ->each(note_flag)
        ->type_name("PATH");
    add_log_options(command);
  }

  void add_log_options(CLI::App& command) {
    command.add_option("--log-level", log_level_, "The least that is logged; info by default")
        ->check(CLI::IsMember(levels_));
    command.add_option("--log-format", log_format_, "text by default")
        ->check(CLI::IsMember({"text", "json"}));
  }

  void add_tcpdump_flags(CLI::App& command, CLI::Option* write, CLI::Option* interface) {
    const CLI::Range positive{1, 1'000'000'000};
    command
        .add_option("-s,--snapshot-length", options_.snap_length,
                    "Keep this much of each packet; 0 is all")
        ->option_text("BYTES")
        ->check(CLI::Range(0, 1'000'000'000))
        ->needs(write);
    command.add_option("-C,--file-size", options_.file_size, "Rotate at this many million bytes")
        ->type_name("SIZE")
        ->needs(write);
    command
        .add_option("-G,--rotate-seconds", options_.rotate_seconds,
                    "Rotate this often; a % in the name is strftime's")
        ->option_text("SECONDS")
        ->check(positive)
        ->needs(write);
    command
        .add_option("-W,--file-count", options_.file_count,
                    "With -C, keep this many files; with -G, end after them")
        ->option_text("N")
        ->check(positive)
        ->needs(write);
    command.add_option("-F,--filter-file", options_.filter_file, "Read the filter from here")
        ->type_name("FILE")
        ->needs(write);
    command
        .add_flag("-p,--no-promiscuous-mode", options_.no_promiscuous_mode,
                  "Leave the interface as it is")
        ->needs(write);
    command.add_option("-B,--buffer-size", options_.buffer_kibibytes, "Of the kernel's ring")
        ->option_text("KIB")
        ->check(positive)
        ->needs(write);
    command.add_option("-Q,--direction", options_.direction, "inout by default")
        ->check(CLI::IsMember({"in", "out", "inout"}))
        ->needs(interface);
    command.add_flag("-U,--packet-buffered")
        ->description("Changes nothing: packets are always written at once");
    command.add_flag("-n,--no-names")->description("Changes nothing: no name is ever looked up");
  }

  void add_forwarding_commands() {
    CLI::App& forward =
        add("run", "Forward packets, by a configuration or from one input to a file", run);
    CLI::Option* const config = add_config(forward)->description(
        "The configuration; with -r or -i, end after this many packets");
    forward
        .add_flag("--watch", options_.watch,
                  "Reload when the configuration or an address list changes")
        ->needs(config);
    CLI::Option* const read =
        forward
            .add_option("-r,--read", options_.read,
                        "Read a capture, or several merged by time; - is standard input")
            ->type_name("CAPTURE")
            ->allow_extra_args(false);
    CLI::Option* const interface =
        forward.add_option("-i,--interface", options_.interface, "Read an interface, or any")
            ->type_name("NAME")
            ->excludes(read);
    CLI::Option* const write =
        forward.add_option("-w,--write", options_.write, "Write a capture; - is standard output")
            ->type_name("CAPTURE")
            ->excludes("--watch");
    add_filter(forward)->needs(write);
    add_key_file(forward)->needs(write);
    add_tcpdump_flags(forward, write, interface);
    add_daemon_options(forward);
    add_daemon_options(add(
        "demo", "Forward built-in traffic and show it on a web page; needs no privileges", demo));
  }

  void add_offline_commands() {
    add_config(add("check", "Validate a configuration and print its plan", check))->required();
    CLI::App& trace =
        add("explain", "Show each packet's headers, rules and fate; opens no port", explain);
    CLI::Option* const config = add_config(trace);
    trace.add_flag("--json", options_.json, "One JSON object a line");
    trace.add_option("--from", options_.port, "The input that the packets are taken to come from")
        ->type_name("PORT")
        ->needs(config);
    trace.add_option("capture", options_.capture, "A capture; - is standard input")
        ->type_name("")
        ->required();
  }

  CLI::App& add_client(const char* name, const char* purpose, int (*command)(const Options&)) {
    CLI::App& client = add(name, purpose, command);
    client
        .add_option("--socket", options_.socket,
                    "The daemon's; by default $RINGPIPE_SOCKET, ./ringpipe.sock or "
                    "/run/ringpipe/ringpipe.sock")
        ->type_name("PATH");
    return client;
  }

  void add_flow_commands() {
    CLI::App& list = add_client("flows", "List a running daemon's largest flows", flows);
    list.add_option("flow", options_.flow_words,
                    "Only this one: a Community ID, or PROTO SRC:PORT DST:PORT")
        ->type_name("");
    list.add_flag("--json", options_.json, "One JSON object a line");
    list.add_option("--top", options_.top, "How many; 20 by default")
        ->option_text("N")
        ->check(CLI::Range(1, 10'000));
    for (CLI::App* const change :
         {&add_client("shunt", "Cut a flow off now, in every cutoff", shunt),
          &add_client("keep", "Let no cutoff apply to a flow", keep)}) {
      CLI::Option* const flow = change
                                    ->add_option("flow", options_.flow_words,
                                                 "A Community ID, or PROTO SRC:PORT DST:PORT")
                                    ->type_name("");
      change->add_option("--for", options_.shunt_time, "How long; 1h by default")
          ->type_name("TIME");
      change->add_flag("--remove", options_.removes, "End that now");
      CLI::Option* const lists =
          change->add_flag("--list", options_.lists, "List such flows")->excludes(flow);
      change->add_flag("--json", options_.json, "One JSON object a line")->needs(lists);
    }

    CLI::App& rest =
        add_client("drain", "Give an output no new flows, and count those it has", drain);
    rest.add_option("port", options_.port, "An output that is in a balance")
        ->type_name("")
        ->required();
    CLI::Option* const undo = rest.add_flag("--undo", options_.undoes, "Give it new flows again");
    rest.add_flag("--wait", options_.waits,
                  "Return once it has no flow left, and its queues are empty")
        ->excludes(undo);
  }

  void add_recording_commands() {
    Options::Recall& asked = options_.recall;
    CLI::App& find = add_client("recall", "Find flows and their packets in a recording", recall);
    find.add_option("folder", asked.folder, "Of a record port, or any folder of captures")
        ->type_name("")
        ->required();
    find.add_option("id", asked.ids, "The flows with these Community IDs")->type_name("");
    const auto add_several = [&](const char* flag, auto& values, const char* kind,
                                 const char* meaning) {
      find.add_option(flag, values, meaning)->type_name(kind)->allow_extra_args(false);
    };
    add_several("--host", asked.hosts, "PREFIX",
                "Flows with this at one end; give two for both ends");
    add_several("--port", asked.ports, "N", "Flows with this at one end");
    add_several("--server-name", asked.server_names, "NAME",
                "Flows with this TLS or QUIC name, or one like *.example.com");
    find.add_option("--since", asked.since, "A span before now, like 45m, or a date and time")
        ->type_name("TIME");
    find.add_option("--until", asked.until, "The same")->type_name("TIME");
    find.add_option("--filter", asked.filter, "In tcpdump's language, of the innermost packet")
        ->type_name("TEXT");
    CLI::Option* const write = find.add_option("-w,--write", options_.write,
                                               "Write their packets here; - is standard output")
                                   ->type_name("FILE");
    CLI::Option* const lists =
        find.add_flag("--list", options_.lists, "List the flows instead")->excludes(write);
    find.add_flag("--json", options_.json, "One JSON object a line")->needs(lists);
    find.add_flag("--follow", asked.follows, "Go on with what is recorded from now on")
        ->excludes(lists);
    add_key_file(find)->excludes(lists);
    CLI::Option* const alerts =
        find.add_option("--alerts", asked.alerts,
                        "Save the flow of each alert in Suricata's eve.json")
            ->type_name("FILE")
            ->excludes(write)
            ->excludes(lists);
    alerts->needs(find.add_option("--save", asked.save, "Where those captures go")
                      ->type_name("FOLDER")
                      ->needs(alerts));
    find.add_option("--save-limit", asked.save_limit, "The most that it may hold; 1GB by default")
        ->type_name("SIZE")
        ->needs(alerts);
    add("index", "Make or mend the index of a folder of captures", index)
        .add_option("folder", asked.folder)
        ->type_name("")
        ->required();
  }

  void add_kubernetes_command() {
    Options::Kubernetes& asked = options_.kubernetes;
    CLI::App& follow =
        add("kubernetes", "Keep a daemon's files current with a cluster's pods and sensors",
            kubernetes);
    const auto add_text = [&](const char* flag, auto& value, const char* kind,
                              const char* meaning) {
      return follow.add_option(flag, value, meaning)->type_name(kind)->allow_extra_args(false);
    };
    add_config(follow)
        ->description("The configuration, with the ports pods and sensors")
        ->required();
    add_text("--folder", asked.folder, "FOLDER",
             "For the daemon's files; /run/ringpipe by default");
    add_text("--node", asked.node, "NAME", "This node")->envname("NODE_NAME");
    add_text("--namespace", asked.namespaces, "NAME", "Mirror pods here; everywhere by default");
    add_text("--selector", asked.selectors, "LABELS", "Mirror pods that fit one of these");
    add_text("--sensors", asked.sensors, "NAMESPACE/SERVICE", "The pool of sensors");
    add_text("--brokers", asked.brokers, "NAMESPACE/LABELS",
             "The ringpipe pods, so that two nodes do not mirror one conversation");
    add_text("--api", asked.api, "URL", "The API server, outside a pod");
    add_text("--account", asked.account, "FOLDER", "Where token and ca.crt are, outside a pod");
    add_text("--socket", options_.socket, "PATH",
             "The daemon's; ringpipe.sock in the folder by default");
    add_text("--listen", options_.listen, "ADDR:PORT", "Serve metrics here");
    follow.add_flag("--prepare", asked.only_prepares,
                    "Only write files that the daemon can start from");
    add_log_options(follow);
  }

  void add_anonymize_command() {
    CLI::App& map =
        add("anonymize", "Say what addresses become under a key, or were", map_addresses);
    add_key_file(map, "--key-file", "32 bytes, or 64 hexadecimal digits")->required();
    CLI::Option* const addresses =
        map.add_option("address", options_.addresses, "IPv4, IPv6 or MAC")->type_name("");
    map.add_flag("--reverse", options_.reverses, "Say what they were")->needs(addresses);
    map.add_flag("--new-key", options_.makes_key, "Make the key file")->excludes(addresses);
  }

  // Only Wireshark gives these flags, and a later one may give more.
  void add_extcap_command() {
    CLI::App& plugin = add_client("extcap", "For Wireshark: list and open capture points", extcap);
    Options::Extcap& asked = options_.extcap;
    plugin.allow_extras();
    plugin.add_flag("--extcap-interfaces", asked.lists_interfaces)->group("");
    plugin.add_flag("--extcap-dlts", asked.lists_link_types)->group("");
    plugin.add_flag("--capture", asked.captures)->group("");
    plugin.add_option("--extcap-interface", asked.interface)->group("");
    plugin.add_option("--extcap-capture-filter", asked.filter)->group("");
    plugin.add_option("--fifo", options_.write)->group("");
  }

  void add_client_commands() {
    const CLI::Range positive{std::int64_t{1}, std::int64_t{1} << 53};
    add_client("status", "Print a running daemon's counters", status)
        .add_flag("--json", options_.json, "As JSON");
    CLI::App& live = add_client("top", "Watch a running daemon's rates, rings and drops", top);
    live.add_option("--interval", options_.interval, "Between updates; 1 by default")
        ->option_text("SECONDS")
        ->check(CLI::Range(0.05, 3600.0));
    live.add_option("--count", options_.count, "Stop after this many updates")
        ->option_text("N")
        ->check(positive);
    add_client("reload", "Make a running daemon read its rules and outputs again", reload);
    CLI::App& copy =
        add_client("capture", "Copy packets out of a running daemon, as pcapng", capture);
    copy.add_option("-w,--write", options_.write, "Where to; - is standard output")
        ->type_name("FILE")
        ->required();
    copy.add_option("--at", options_.at, "rx by default; a drop has its reason as a comment")
        ->check(CLI::IsMember({"rx", "tx", "drop"}));
    copy.add_option("--port", options_.port, "Only this port's packets")->type_name("NAME");
    copy.add_option("--count", options_.count, "Stop after this many packets")
        ->option_text("N")
        ->check(positive);
    add_filter(copy);
    add_key_file(copy);
    add("health", "Exit 0 if a running daemon's /healthz is good", health)
        .add_option("--listen", options_.listen, "Where it listens; 127.0.0.1:9464 by default")
        ->type_name("ADDR:PORT")
        ->envname("RINGPIPE_LISTEN");
  }

  CLI::App app_{
      "ringpipe filters, de-duplicates, unwraps and spreads packets, and accounts for every one.",
      "ringpipe"};
  Options options_;
  std::vector<std::string> levels_{"debug", "info", "warning", "error"};
  std::string log_level_ = "info";
  std::string log_format_ = "text";
  int (*command_)(const Options&) = nullptr;
};

int fail(const char* prefix, const char* message, int status) {
  if (log::is_json()) {
    log::write_lines(log::Level::error, message);
  } else {
    std::fflush(stdout);
    std::fprintf(stderr, "%s%s\n", prefix, message);
  }
  return status;
}

}  // namespace
}  // namespace ringpipe::cli

int main(int argc, char** argv) {
  using ringpipe::cli::fail;
  try {
    const int status = ringpipe::cli::CommandLine{}.execute(argc, argv);
    return std::fflush(stdout) == 0 || errno == EPIPE
               ? status
               : fail("ringpipe: cannot write: ", std::strerror(errno), 1);
  } catch (const ringpipe::config::Error& error) {
    return fail("", error.what(), 2);
  } catch (const std::exception& error) {
    return fail("ringpipe: ", error.what(), 1);
  }
}
