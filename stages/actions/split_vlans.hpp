// Notices when `dedup` leaves a flow's two directions on different VLANs. A mirrored trunk shows a
// routed packet on two VLANs, and the first copy is kept. Suricata keys flows by VLAN, so it then
// sees two half conversations and raises no alert, while every counter looks healthy.
#pragma once

#include "stages/actions/action.hpp"

namespace ringpipe {

// One for each `dedup`.
class SplitVlans {
 public:
  explicit SplitVlans(const ActionContext& context);

  // Whether to give the batch's packets to `note`. Under load, only some runs of batches are.
  bool wants(std::span<const ActionPacket> batch, std::size_t stage) const;
  void note(const ActionPacket& item, bool is_duplicate, PacketEditor& editor) const;
  [[nodiscard]] std::string take_advice() const;

 private:
  // What has passed of a flow, for each direction. A newer flow takes over its slot.
  struct Slot {
    std::uint64_t flow = 0;
    std::array<std::uint64_t, 2> vlans{};  // a bit for each id, modulo 61
    std::array<std::uint16_t, 2> last_vlan{}, packets{};
  };
  struct alignas(64) Watch {
    std::array<Slot, 2048> slots{};
    bool has_seen_tag = false;
    std::uint32_t large_batches = 0;
  };
  struct Finding {
    std::atomic<std::uint32_t> vlans{0};  // the two ids, which differ, so it is 0 only until found
    bool is_told = false;
  };

  bool is_needed_;
  bool is_unwrapped_later_;
  std::uint64_t salt_;
  std::shared_ptr<std::vector<Watch>> watches_;  // by parse stage, for all rules
  std::shared_ptr<Finding> finding_;
};

}  // namespace ringpipe
