// `decap`: keeps the innermost frame. A bare IP packet gets the addresses of the frame around it.
#include "stages/actions/action.hpp"

namespace ringpipe {
namespace {

class Decap final : public Action {
 public:
  Decap(NoSettings /*none*/, const ActionContext& /*context*/) : Action({.reads_headers = true}) {}

  void apply(std::span<ActionPacket> batch, PacketEditor& editor) const override {
    for (ActionPacket& item : batch) {
      const Headers& headers = *item.headers;
      if (headers.frame == 0) continue;
      std::array<std::uint8_t, ethernet_header_size> ethernet{};
      Bytes front;
      if (headers.frame_type != ethertype::bridged_ethernet) {
        const void* const stations =
            rte_pktmbuf_read(item.packet, headers.frame_link, ethertype_offset, ethernet.data());
        std::memmove(ethernet.data(), stations, ethertype_offset);
        store_be16(&ethernet[ethertype_offset], headers.frame_type);
        front = ethernet;
      }
      // The outer frame's padding and trailer go too.
      const std::size_t end = std::min(headers.frame_end, item.packet->pkt_len);
      if (!editor.edit(item, front, headers.frame, end)) continue;
      set_wire_length(item.packet, front.size() + headers.frame_end - headers.frame);
    }
  }
};

const ActionKind decap_action{{.key = "decap", .read = NoSettings::read},
                              build_as<Decap, NoSettings>};

}  // namespace
}  // namespace ringpipe
