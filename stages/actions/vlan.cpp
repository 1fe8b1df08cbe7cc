// `strip_vlan` removes every tag of the outermost frame; `push_vlan` adds an 802.1Q tag to it.
#include "stages/actions/action.hpp"

namespace ringpipe {
namespace {

class StripVlan final : public Action {
 public:
  StripVlan(NoSettings /*none*/, const ActionContext& /*context*/) : Action({}) {}

  void apply(std::span<Subject> subjects, Workbench& bench) const override {
    for (Subject& subject : subjects) {
      const Bytes frame = bench.flattener.view(subject.packet);
      std::size_t type = ethertype_offset;
      while (type + vlan_tag_size + 2 <= frame.size() &&
             ethertype::is_tag(load_be16(&frame[type]))) {
        type += vlan_tag_size;
      }
      if (type == ethertype_offset) continue;
      const auto stations = load<std::array<std::uint8_t, ethertype_offset>>(frame.data());
      bench.edit(subject, stations, type, frame.size());
    }
  }
};

class PushVlan final : public Action {
 public:
  PushVlan(std::uint16_t id, const ActionContext& /*context*/) : Action({}), id_(id) {}

  void apply(std::span<Subject> subjects, Workbench& bench) const override {
    std::array<std::uint8_t, ethertype_offset + vlan_tag_size> front{};
    store_be16(&front[ethertype_offset], ethertype::vlan);
    store_be16(&front[ethertype_offset + 2], id_);
    for (Subject& subject : subjects) {
      if (subject.packet->pkt_len < ethernet_header_size) continue;
      copy_bytes(subject.packet, ethertype_offset, front.data());
      bench.edit(subject, front, ethertype_offset, subject.packet->pkt_len);
    }
  }

 private:
  std::uint16_t id_;
};

std::any read_id(const config::Value& id) {
  return static_cast<std::uint16_t>(id.integer(0, 4094));
}

}  // namespace

extern const ActionKind strip_vlan_action{{"strip_vlan", NoSettings::read, false},
                                          build_as<StripVlan, NoSettings>};
extern const ActionKind push_vlan_action{{"push_vlan", read_id, false},
                                         build_as<PushVlan, std::uint16_t>};

}  // namespace ringpipe
