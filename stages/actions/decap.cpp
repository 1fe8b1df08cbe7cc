// `decap`: keeps the innermost frame, without switch headers and trailers. A bare IP packet gets
// the addresses of the frame around it.
#include "stages/actions/action.hpp"

namespace ringpipe {
namespace {

// What takes the place of a packet's bytes up to `end`.
class Front {
 public:
  // NOLINTNEXTLINE(*-member-init): room_ is filled before it is read
  Front(const Packet* packet, const InnerFrame& frame) : end(frame.begin), packet_(packet) {
    if (frame.type != ethertype::bridged_ethernet) {
      add(frame.dst_mac, sizeof(wire::Mac));
      add(frame.src_mac, sizeof(wire::Mac));
      wire::at<wire::U16>(room_, size_) = frame.type;
      size_ += sizeof(wire::U16);
      return;
    }
    for (const InnerFrame::Span tags : std::span{frame.switch_tags}.first(frame.switch_tag_count)) {
      if (size_ + tags.begin - end > room_.size()) break;
      add(end, tags.begin - end);
      end = tags.end;
    }
  }

  [[nodiscard]] Bytes bytes() const { return {room_.data(), size_}; }

  std::size_t end;

 private:
  void add(std::size_t offset, std::size_t count) {
    std::uint8_t* const to = room_.data() + size_;
    if (const void* const from = rte_pktmbuf_read(packet_, offset, count, to); from != to)
      std::memcpy(to, from, count);
    size_ += count;
  }

  const Packet* packet_;
  std::array<std::uint8_t, 64> room_;
  std::size_t size_ = 0;
};

// Where the innermost IP packet lies once the bytes before `begin` have gone; zeros unless it is
// whole and sound.
ActionPacket::IpPacket inner_ip(const Headers& headers, std::size_t begin, const Packet* packet) {
  const InnerPacket ip = headers.layered;
  const bool is_sound = headers.has_inner && headers.fragment_count == 0 && !headers.ran_out &&
                        headers.error == Malformation::none && ip.begin >= headers.frame.begin &&
                        ip.begin - begin + ip.length <= packet->data_len;
  return {static_cast<std::uint16_t>(ip.begin - begin),
          static_cast<std::uint16_t>(is_sound ? ip.length : 0)};
}

class Decap final : public Action {
 public:
  Decap(NoSettings /*none*/, const ActionContext& /*context*/)
      : Action({.early = Early::nothing_that_counts}) {}

  void apply(std::span<ActionPacket> batch, PacketEditor& editor) const override {
    for (ActionPacket& item : batch) {
      const Headers& headers = editor.headers(item);
      if (!headers.is_wrapped) continue;
      const InnerFrame& frame = headers.frame;
      const Front front{item.packet, frame};
      // The outer frame's padding and trailer go too.
      const std::size_t end = std::min(frame.end, item.packet->pkt_len);
      if (!editor.edit(item, front.bytes(), front.end, end)) continue;
      const std::size_t begin = front.end - front.bytes().size();
      set_wire_length(item.packet, frame.end + frame.missing - begin);
      item.unwrapped = inner_ip(headers, begin, item.packet);
    }
  }
};

const ActionKind decap_action{{.key = "decap", .read = NoSettings::read},
                              build_as<Decap, NoSettings>};

}  // namespace
}  // namespace ringpipe
