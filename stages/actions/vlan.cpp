// `strip_vlan` removes every tag of the outermost frame; `push_vlan` adds an 802.1Q tag to it.
#include "stages/actions/action.hpp"

namespace ringpipe {
namespace {

class StripVlan final : public Action {
 public:
  StripVlan(NoSettings /*none*/, const ActionContext& /*context*/)
      : Action({.early = Early::nothing_that_counts}) {}

  void apply(std::span<ActionPacket> batch, PacketEditor& editor) const override {
    for (ActionPacket& item : batch) {
      const Bytes frame = editor.linearizer.view(item.packet);
      std::size_t type = ethertype_offset;
      while (type + vlan_tag_size + 2 <= frame.size() &&
             ethertype::is_tag(load_be16(&frame[type]))) {
        type += vlan_tag_size;
      }
      if (type == ethertype_offset) continue;
      const auto stations = load<std::array<std::uint8_t, ethertype_offset>>(frame.data());
      editor.edit(item, stations, type, frame.size());
    }
  }
};

class PushVlan final : public Action {
 public:
  PushVlan(std::uint16_t id, const ActionContext& /*context*/) : Action({}), id_(id) {}

  void apply(std::span<ActionPacket> batch, PacketEditor& editor) const override {
    std::array<std::uint8_t, ethertype_offset + vlan_tag_size> front{};
    store_be16(&front[ethertype_offset], ethertype::vlan);
    store_be16(&front[ethertype_offset + 2], id_);
    for (ActionPacket& item : batch) {
      if (item.packet->pkt_len < ethernet_header_size) continue;
      copy_bytes(item.packet, ethertype_offset, front.data());
      editor.edit(item, front, ethertype_offset, item.packet->pkt_len);
    }
  }

 private:
  std::uint16_t id_;
};

std::any read_id(const config::Value& id) {
  return static_cast<std::uint16_t>(id.integer(0, 4094));
}

const ActionKind strip_vlan_action{{.key = "strip_vlan", .read = NoSettings::read},
                                   build_as<StripVlan, NoSettings>};
const ActionKind push_vlan_action{{.key = "push_vlan", .read = read_id},
                                  build_as<PushVlan, std::uint16_t>};

}  // namespace
}  // namespace ringpipe
