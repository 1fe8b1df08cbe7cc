// Any bytes as a recording's index, even one whose hashes are right.
#include <cstdlib>

#include "stages/recording/index.hpp"

extern "C" int LLVMFuzzerTestOneInput(const std::uint8_t* data, std::size_t size) {
  using namespace ringpipe::recording;
  Index::checks_seals = false;
  try {
    Index index{std::vector<std::uint8_t>{data, data + size}};
    index.landmarks();
    index.losses();
    index.each_flow([&](const IndexedFlow& flow) {
      index.may_have(flow.key.src);
      index.each_flow_with(flow.ids().front().value_or(ringpipe::CommunityId{}),
                           [](const IndexedFlow& /*found*/) {});
      index.each_offset(flow, [&](std::uint64_t offset) {
        if (offset < index.slice().begin || offset >= index.slice().end) std::abort();
      });
    });
    index.verify();
  } catch (const DamagedIndex&) {
    return 0;
  }
  return 0;
}
