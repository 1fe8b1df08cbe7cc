// `vxlan`: wraps each frame for a remote sensor. With several destinations, a flow's is chosen by
// the consistent hash of `balance`, so every node sends it to the same one.
#include "config/text.hpp"
#include "stages/actions/action.hpp"
#include "stages/packet/balancer.hpp"
#include "stages/packet/flow_hash.hpp"

namespace ringpipe {
namespace {

using wire::Mac;

constexpr std::size_t udp_and_vxlan = sizeof(wire::Udp) + sizeof(wire::Vxlan);

struct Settings {
  struct Destination {
    config::Prefix address{};
    std::optional<Mac> mac{};
    std::uint32_t weight = 1;
  };

  std::uint32_t vni = 0;
  config::Prefix src{};
  std::vector<Destination> destinations;
  Mac src_mac{2, 0, 0, 0, 0, 1};
  Mac dst_mac{0xff, 0xff, 0xff, 0xff, 0xff, 0xff};
  std::uint16_t port = row_of(layer("vxlan")).udp_ports.front();
  std::uint8_t ttl = 64;
};

class Vxlan final : public Action {
 public:
  Vxlan(const Settings& settings, const ActionContext& context)
      : Action({.reads_flow = true, .needs_finished_packets = true}),
        ipv6_(settings.src.family == Family::ipv6),
        udp_(ethernet_header_size + (ipv6_ ? sizeof(wire::Ipv6) : sizeof(wire::Ipv4))),
        keeps_wire_length_(context.only_to_files),
        balancer_(members(settings), settings.destinations.size() > 1) {
    for (const Settings::Destination& destination : settings.destinations) {
      templates_.push_back(make_template(settings, destination));
    }
  }

  void apply(std::span<ActionPacket> batch, PacketEditor& editor) const override {
    for (ActionPacket& item : batch) {
      if ((item.packet->ol_flags & is_own_mirror) != 0) [[unlikely]] {
        editor.drop(item, DropReason{"own_mirror"});
        continue;
      }
      // On a wire, lengths that promise more than a sliced packet holds would get it discarded.
      const std::size_t length =
          udp_and_vxlan + (keeps_wire_length_ ? wire_length(item.packet) : item.packet->pkt_len);
      if (length + (ipv6_ ? 0 : sizeof(wire::Ipv4)) > 0xffff) {
        editor.drop(item, DropReason{"too_big"});
        continue;
      }
      const std::uint64_t hash = hash_flow(item.original->conversation());
      Template front = templates_[templates_.size() == 1 ? 0 : balancer_.choose(hash)];
      auto& udp = wire::at<wire::Udp>(front, udp_);
      udp.ports.src = 0xc000 | (hash & 0x3fff);  // lets routers and NICs spread flows
      udp.length = length;
      wire::set_ip_length(front, ethernet_header_size, udp_ - ethernet_header_size + length);
      if (ipv6_) {
        Checksum{}
            .add({&front[udp_], udp_and_vxlan})
            .add(editor.linearizer.view(item.packet))
            .add_pseudo_header(wire::addresses(front, ethernet_header_size), ip_protocol::udp,
                               length)
            .store_nonzero_at(&udp.checksum);
      }
      if (!editor.edit(item, {front.data(), udp_ + udp_and_vxlan}, 0, item.packet->pkt_len))
        continue;
      set_wire_length(item.packet, udp_ + length);
    }
  }

 private:
  using Template =
      std::array<std::uint8_t, ethernet_header_size + sizeof(wire::Ipv6) + udp_and_vxlan>;

  static std::vector<Balancer::Member> members(const Settings& settings) {
    std::vector<Balancer::Member> list;
    for (const Settings::Destination& destination : settings.destinations) {
      list.push_back({to_text(destination.address.address, destination.address.family),
                      destination.weight, static_cast<std::uint8_t>(list.size())});
    }
    return list;
  }

  [[nodiscard]] Template make_template(const Settings& settings,
                                       const Settings::Destination& destination) const {
    Template front{};
    auto& frame = wire::at<wire::Ethernet>(front, 0);
    frame.dst = destination.mac.value_or(settings.dst_mac);
    frame.src = settings.src_mac;
    frame.type = ipv6_ ? ethertype::ipv6 : ethertype::ipv4;
    wire::put_ip_header(front, sizeof frame, ipv6_, settings.src.address,
                        destination.address.address, ip_protocol::udp, settings.ttl);
    // The id is constant, so the packet must not be fragmented.
    if (!ipv6_) wire::at<wire::Ipv4>(front, sizeof frame).placement = wire::Ipv4::dont_fragment;
    wire::at<wire::Udp>(front, udp_).ports.dst = settings.port;
    auto& vxlan = wire::at<wire::Vxlan>(front, udp_ + sizeof(wire::Udp));
    vxlan.flags = wire::Vxlan::has_vni;
    vxlan.vni = settings.vni;
    return front;
  }

  bool ipv6_;
  std::size_t udp_;
  bool keeps_wire_length_;
  Balancer balancer_;
  std::vector<Template> templates_;
};

Mac read_mac(const config::Value& value) {
  const std::string text = value.text();
  Mac mac{};
  bool valid = text.size() == 17;
  for (std::size_t i = 0; valid && i < mac.size(); ++i) {
    const auto byte = config::parse_integer("0x" + text.substr(3 * i, 2));
    valid = byte && (i == 0 || text[3 * i - 1] == ':' || text[3 * i - 1] == '-');
    mac[i] = byte.value_or(0);
  }
  if (!valid) value.expected("a MAC address, like 02:00:00:00:00:01");
  return mac;
}

config::Prefix read_address(const config::Value& value) {
  const std::optional<config::Prefix> address = config::parse_address(value.text());
  if (!address) value.expected("an IPv4 or IPv6 address");
  return *address;
}

void read_destination(const config::Value& item, Settings& settings) {
  using config::Value;
  Settings::Destination destination;
  const auto read_own_address = [&](const Value& value) {
    destination.address = read_address(value);
    if (settings.src.family != Family::none && destination.address.family != settings.src.family) {
      value.fail(R"("src" and "dst" must both be IPv4 or both IPv6)");
    }
  };
  if (item.is_map()) {
    item.fields("a destination",
                {{"address", read_own_address, true},
                 {"mac", [&](const Value& value) { destination.mac = read_mac(value); }},
                 {"weight",
                  [&](const Value& value) { value.read_into(destination.weight, 1, 1'000'000); }}});
  } else {
    read_own_address(item);
  }
  if (settings.destinations.size() == 64) item.fail("more destinations than the limit of 64");
  settings.destinations.push_back(destination);
}

std::any read_settings(const config::Value& map) {
  using config::Value;
  Settings settings;
  const auto read_destinations = [&](const Value& list) {
    list.each([&](const Value& item) { read_destination(item, settings); });
  };
  map.fields(
      "\"vxlan\"",
      {{"vni", [&](const Value& value) { value.read_into(settings.vni, 0, 0xffffff); }, true},
       {"src", [&](const Value& value) { settings.src = read_address(value); }, true},
       {"dst", read_destinations, true},
       {"src_mac", [&](const Value& value) { settings.src_mac = read_mac(value); }},
       {"dst_mac", [&](const Value& value) { settings.dst_mac = read_mac(value); }},
       {"port", [&](const Value& value) { value.read_into(settings.port, 1, 0xffff); }},
       {"ttl", [&](const Value& value) { value.read_into(settings.ttl, 1, 255); }}});
  return settings;
}

std::vector<config::VxlanTarget> targets_of(const std::any& any) {
  const auto& settings = std::any_cast<const Settings&>(any);
  std::vector<config::VxlanTarget> targets;
  for (const Settings::Destination& destination : settings.destinations)
    targets.push_back({{destination.address, settings.port}, settings.vni});
  return targets;
}

const ActionKind vxlan_action{{.key = "vxlan", .read = read_settings, .vxlan_targets = targets_of},
                              build_as<Vxlan, Settings>};

}  // namespace
}  // namespace ringpipe
