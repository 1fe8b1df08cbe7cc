#include "pipeline/plan/plan.hpp"

#include <gmock/gmock.h>

#include "pipeline/runtime/eal.hpp"
#include "tests/unit/rig.hpp"

namespace ringpipe::test {
namespace {

using testing::Contains;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::Not;

const std::string file_job = "ports: {i: {read: x}, o: {write: y}}\nrules: {forward: o}\n";
const std::string nic = "ports: {i: {pci: '3b:00.0', queues: 4}}\nrules: {from: i, forward: i}\n";

std::vector<std::string> rings(const Plan& plan) {
  std::vector<std::string> names;
  for (const Plan::Ring& ring : plan.rings)
    names.push_back(ring.name + " " + std::string{ring.kind()});
  return names;
}

std::string refusal(const std::string& yaml) {
  try {
    return describe(make_plan(load(yaml), {0, 1}), load(yaml));
  } catch (const config::Error& error) {
    return error.what();
  }
}

TEST(Plan, AFileJobIsLosslessOnOneLcore) {
  const Plan plan = make_plan(load(file_job), {4, 5, 6});
  EXPECT_EQ(plan.when_full, config::WhenFull::wait);
  EXPECT_THAT(rings(plan), ElementsAre("parse0 spsc", "tx:o spsc"));
  EXPECT_THAT(plan.control_cpus, ElementsAre(5, 6));
}

TEST(Plan, LiveQueuesGetAnLcoreEachUpToTheCpusAndPacketsStayOnIt) {
  const Plan plan = make_plan(load(nic), {2, 200, 201});
  EXPECT_EQ(plan.when_full, config::WhenFull::drop);
  ASSERT_EQ(plan.lcores.size(), 3);
  EXPECT_EQ(plan.lcores[0].inputs.size(), 2);
  for (const Plan::Ring& ring : plan.rings) EXPECT_EQ(ring.writers, ring.readers) << ring.name;
  EXPECT_THAT(
      eal_arguments(load(nic), plan),
      testing::IsSupersetOf({"0@(2,200,201),1@2,2@200,3@201", "0000:3b:00.0", "--in-memory"}));
}

TEST(Plan, ARingIsMpmcOnlyWhereItIsShared) {
  const std::string lcores =
      "lcores: [{stages: rx}, {stages: parse}, {stages: parse}, {stages: tx}]\n";
  const Plan hashed = make_plan(load(file_job + lcores), {0, 1});
  EXPECT_THAT(rings(hashed), ElementsAre("parse0 spsc", "parse1 spsc", "tx:o mpmc"));
  EXPECT_THAT(hashed.warnings, ElementsAre(HasSubstr("4 lcores share 2 CPUs")));
  EXPECT_THAT(rings(make_plan(load(file_job + lcores + "dispatch: shared"), {0})),
              ElementsAre("parse mpmc", "tx:o mpmc"));
}

TEST(Plan, AnLcoreWithoutACpuTakesOneThatNoOtherNames) {
  const Plan plan =
      make_plan(load(file_job + "lcores: [{stages: [rx, parse]}, {stages: tx, cpu: 0}]"), {0, 1});
  EXPECT_EQ(plan.lcores[0].cpu, 1);
  EXPECT_THAT(
      eal_arguments(load(file_job), plan),
      testing::AllOf(Contains("--no-huge"), Contains("--no-pci"), Not(Contains("--in-memory"))));
}

TEST(EalArguments, AUsersReplacesRingpipesOwnOfThatName) {
  const config::Config config = load(
      "ports: {i: {vdev: net_null0}, o: {vdev: net_null1}}\nrules: {from: i, forward: o}\n"
      "eal: [--log-level, 3, -m64, --no-pci, --force-max-simd-bitwidth=256, --telemetry, "
      "'--vdev=net_null1,size=99']");
  const std::vector<std::string> arguments = eal_arguments(config, make_plan(config, {0}));
  for (const char* name : {"--log-level", "-m", "--no-pci", "--force-max", "--lcores", "--no-huge"})
    EXPECT_THAT(arguments, Contains(testing::StartsWith(name)).Times(1)) << name;
  EXPECT_THAT(arguments, Not(Contains("--no-telemetry")));
  for (const char* device : {"net_null0", "net_null1"})
    EXPECT_THAT(arguments, Contains(HasSubstr(device)).Times(1)) << device;
}

TEST(Plan, AJumboMtuOnANicHasBuffersForAnAggregationRing) {
  const auto buffers = [](const std::string& mtu) {
    return make_plan(
               load("ports: {i: {pci: '3b:00.0', mtu: " + mtu + "}}\nrules: {from: i, forward: i}"),
               {0})
        .buffers;
  };
  EXPECT_EQ(buffers("9000") - buffers("1500"), 4 * 1024);
}

TEST(Plan, RefusesWhatCannotRun) {
  EXPECT_THAT(refusal(file_job + "lcores: {stages: [rx, tx]}"),
              HasSubstr("no lcore has the parse stage"));
  EXPECT_THAT(refusal(file_job + "lcores: {stages: [rx, parse, tx], cpu: 7}"),
              HasSubstr("test.yaml:3:40: CPU 7 is outside"));
  EXPECT_THAT(refusal(file_job + "lcores: [{stages: rx}, {stages: [parse, tx]}]\ndispatch: local"),
              HasSubstr("needs a parse stage"));
}

}  // namespace
}  // namespace ringpipe::test
