// Reloads of a running pipeline. This is a program of its own, since it needs lcores, and replaces
// `operator new` to make a reload fail at each of its allocations.
#include "pipeline/control/reload.hpp"

#include <filesystem>
#include <fstream>
#include <set>
#include <thread>

#include <gmock/gmock.h>

#include "pipeline/runtime/eal.hpp"
#include "pipeline/runtime/host.hpp"
#include "pipeline/runtime/pipeline.hpp"
#include "stages/base/log.hpp"
#include "stages/registry.hpp"

namespace {

thread_local std::size_t allocations_until_failure = 0;  // 0 for none

}  // namespace

// NOLINTBEGIN(*-no-malloc,*-owning-memory)
void* operator new(std::size_t size) {
  if (allocations_until_failure != 0 && --allocations_until_failure == 0) throw std::bad_alloc{};
  void* const memory = std::malloc(size);
  if (memory == nullptr) throw std::bad_alloc{};
  return memory;
}
void operator delete(void* memory) noexcept { std::free(memory); }
void operator delete(void* memory, std::size_t /*size*/) noexcept { std::free(memory); }
// NOLINTEND(*-no-malloc,*-owning-memory)

namespace ringpipe::test {
namespace {

namespace fs = std::filesystem;

constexpr const char* first_ports = "in: {generate: {rate: 20000}}, out: {discard: true}";
constexpr const char* first_rules = "{name: all, from: in, forward: out}";

config::Config load(const std::string& ports, const std::string& rules,
                    const std::string& rest = "") {
  return config::load_text(
      fmt::format("ports: {{{}}}\nrules: [{}]\nrings: {{size: 64, when_full: wait}}\n"
                  "lcores: [{{stages: rx}}, {{stages: parse}}, {{stages: [parse, tx]}}]\n{}",
                  ports, rules, rest),
      "test.yaml", vocabulary());
}

// All that a reload could leave behind: open descriptors, and files with their sizes.
std::multiset<std::string> traces() {
  std::multiset<std::string> all;
  std::error_code closed_since;
  for (const fs::directory_entry& entry : fs::directory_iterator{"/proc/self/fd"})
    all.insert(fs::read_symlink(entry, closed_since));
  for (const fs::directory_entry& entry : fs::directory_iterator{"."})
    all.insert(fmt::format("{} {}", entry.path().string(), entry.file_size()));
  return all;
}

class Reload : public testing::Test {
 protected:
  Reload() {
    log::configure(log::Level::error, false);
    if (mkdtemp(directory.data()) == nullptr) throw_system_error("mkdtemp");
    fs::current_path(directory);
    const std::array<std::uint32_t, 6> header{0xa1b2c3d4, 0x40002, 0, 0, 65535, 1};
    for (const char* const name : {"empty.pcap", "kept.pcap"})
      std::ofstream{name}.write(reinterpret_cast<const char*>(header.data()), sizeof header);
    const config::Config config = load(first_ports, first_rules);
    static const Plan plan = make_plan(config, host::allowed_cpus());
    [[maybe_unused]] static const Eal* const eal = new Eal{config, plan};
    pipeline = std::make_unique<Pipeline>(config, plan);
    pipeline->start();
  }

  ~Reload() override {
    pipeline->drain();
    while (!pipeline->finished()) serve(millisecond);
    pipeline->stop();
    const Snapshot last = pipeline->snapshot();
    EXPECT_EQ(last.received + last.copied, last.sent);
    EXPECT_EQ(last.buffers_in_use, 0);
    fs::current_path("/");
    fs::remove_all(directory);
  }

  void serve(Time longest) {
    std::this_thread::sleep_for(std::chrono::nanoseconds{std::min(longest, millisecond)});
    pipeline->receive_reports();
  }
  void reload(config::Config fresh) {
    pipeline->switch_to(pipeline->prepare(reconcile(pipeline->config(), std::move(fresh))),
                        [this](Time longest) { serve(longest); });
  }
  [[nodiscard]] std::set<std::string> port_names() const {
    std::set<std::string> names;
    for (const Snapshot::Port& port : pipeline->snapshot().ports) names.insert(port.name);
    return names;
  }
  void expect_forwarding() {
    const std::uint64_t before = pipeline->snapshot().sent;
    for (int i = 0; i < 10'000 && pipeline->snapshot().sent == before; ++i) serve(millisecond);
    EXPECT_GT(pipeline->snapshot().sent, before);
  }

  std::string directory = fs::temp_directory_path() / "ringpipe-XXXXXX";
  std::unique_ptr<Pipeline> pipeline;
};

config::Config with_all_that_is_new(const std::string& more_ports = "",
                                    const std::string& more_outputs = "",
                                    const std::string& flow_log = "flows.jsonl") {
  return load(
      first_ports + more_ports +
          ", file: {read: empty.pcap}, old: {write: kept.pcap}, new: {write: new.pcap}",
      "{name: all, from: [in, file], apply: [dedup, {cutoff: 1GB}], forward: [out, old, new" +
          more_outputs + "]}",
      "flows: {capacity: 1000, log: " + flow_log + "}");
}

TEST_F(Reload, ThatFailsAtAnyAllocationLeavesNothingBehind) {
  const config::Config fresh = with_all_that_is_new();
  const std::multiset<std::string> before = traces();
  std::size_t failures = 0;
  for (bool has_failed = true; has_failed;) {
    allocations_until_failure = failures + 1;
    try {
      pipeline->prepare(reconcile(pipeline->config(), fresh)).reset();
    } catch (const std::bad_alloc&) {  // NOLINT(bugprone-empty-catch): the count shows it
    }
    has_failed = std::exchange(allocations_until_failure, 0) == 0;
    ASSERT_EQ(traces(), before) << "after a failure at allocation " << failures + 1;
    ++failures;
  }
  EXPECT_GT(failures, 100);
  EXPECT_THAT(port_names(), testing::ElementsAre("in", "out"));
  reload(fresh);
  EXPECT_EQ(port_names().size(), 5);
  expect_forwarding();
}

TEST_F(Reload, ThatCannotOpenSomethingLeavesNothingBehindHoweverOftenItIsTried) {
  const std::multiset<std::string> before = traces();
  for (const config::Config& broken :
       {with_all_that_is_new(", z: {write: missing/z.pcap}", ", z"),
        load(first_ports + std::string{", z: {interface: missing0}"},
             "{from: [in, z], forward: out}"),
        with_all_that_is_new("", "", "missing/flows.jsonl"),
        load(first_ports + std::string{", z: {read: missing.pcap}"}, "{forward: out}")}) {
    for (int attempt = 0; attempt < 3; ++attempt) {
      EXPECT_THAT([&] { reload(broken); },
                  testing::ThrowsMessage<std::runtime_error>(testing::HasSubstr("missing")));
      EXPECT_EQ(traces(), before);
      EXPECT_THAT(port_names(), testing::ElementsAre("in", "out"));
    }
    expect_forwarding();
  }
  reload(with_all_that_is_new());
  expect_forwarding();
}

TEST_F(Reload, ThereAndBackLeavesOpenOnlyWhatAFreshStartWould) {
  const std::multiset<std::string> before = traces();
  for (int turn = 0; turn < 20; ++turn) {
    reload(load(first_ports + std::string{", in2: {generate: {rate: 20000}}, file: {read: "
                                          "empty.pcap}, out2: {discard: true}"},
                "{apply: [{limit: 1000Mpps}], forward: [out, out2]}"));
    expect_forwarding();
    reload(load(first_ports, first_rules));
  }
  EXPECT_EQ(traces(), before);
}

TEST_F(Reload, UnnamedRulesAreKnownByWhatTheySayAndNotByTheirPlace) {
  const std::string dns = "{match: {port: 53}, apply: [{sample: 2}], forward: out}";
  const std::string web = "{match: {port: 80}, apply: [{sample: 2}], forward: out}";
  const config::Config before = load(first_ports, dns + "," + web);
  const config::Config after = reconcile(
      before, load(first_ports, "{match: {port: 22}, forward: out}," + web +
                                    ", {match: {port: 53}, apply: [{sample: 3}], forward: out}"));
  EXPECT_THAT(after.rules[0].identity,
              testing::Not(testing::AnyOf(before.rules[0].identity, before.rules[1].identity)));
  EXPECT_EQ(after.rules[1].identity, before.rules[1].identity);
  EXPECT_EQ(after.rules[2].identity, before.rules[0].identity);
}

}  // namespace
}  // namespace ringpipe::test
