// The fields of a flow's record. One row here is all that adds one, to the JSON log and to IPFIX.
#pragma once

#include <variant>

#include "stages/flows/flow_record.hpp"

namespace ringpipe {

namespace field {
struct Absent {};  // it is left out of the JSON line
struct Null {};    // IPFIX has zero for it
struct Date {
  Time time;  // IPFIX has milliseconds, since nfdump reads no finer element
};
struct Address {
  const config::Address* bytes;
  Family family;
};
// Text from the wire, which may hold any byte.
struct Text {
  std::string_view bytes;
};
// JSON has the name, and IPFIX the code.
struct Choice {
  std::string_view name;
  std::uint8_t code;
};
// JSON has its name, and IPFIX 1 more than its id, since 0 is no interface.
struct Port {
  config::PortId id;
};
struct Interface {
  InterfaceNames::Number number;
};
// What `names` called the address when the flow began.
struct Label {
  const config::Address* address;
};
// These stand for the record's lists and tables.
struct Outputs {};
struct Dropped {};
struct Sent {};
struct Lost {};

using Value = std::variant<Absent, Null, std::uint64_t, bool, Date, Address, Text, Choice,
                           CommunityId, Port, Interface, Label, Outputs, Dropped, Sent, Lost>;

inline Value number_or_null(bool is_known, std::uint64_t number) {
  return is_known ? Value{number} : Null{};
}
}  // namespace field

struct RecordField {
  // One of IANA's information elements.
  struct Element {
    std::uint16_t number = 0;       // 0 if IPFIX does not have the field
    std::uint16_t size = 0;         // 0 is an address's
    std::uint16_t ipv6_number = 0;  // if it differs
    // `reverse` is RFC 5103's, for what `dst` sent. nfcapd stores ICMP's element over the
    // destination port, so other protocols' records must not have it.
    enum Use : std::uint8_t { always, reverse, only_icmp } use = always;
  };

  std::string_view name;  // empty if the JSON line does not have the field
  Element ipfix;
  field::Value (*value)(const FlowRecord& record);
};

inline constexpr auto record_fields = [] {
  using namespace field;
  using Record = const FlowRecord&;
  using enum RecordField::Element::Use;
  constexpr std::uint64_t vxlan_segment = std::uint64_t{1} << 56;
  // clang-format off
  return std::to_array<RecordField>({
      {"start", {152, 8}, [](Record r) -> Value { return Date{r.first}; }},
      {"end", {153, 8}, [](Record r) -> Value { return Date{r.last}; }},
      {"community_id", {}, [](Record r) -> Value {
         const std::optional<CommunityId> id = community_id(r.key, r.icmp);
         return id ? Value{*id} : Null{};
       }},
      {"proto", {4, 1}, [](Record r) -> Value { return std::uint64_t{r.key.proto}; }},
      {"src", {8, 0, 27}, [](Record r) -> Value { return Address{&r.key.src, r.key.family}; }},
      {"src_port", {7, 2}, [](Record r) { return number_or_null(r.key.has_ports, r.key.src_port.value()); }},
      {"dst", {12, 0, 28}, [](Record r) -> Value { return Address{&r.key.dst, r.key.family}; }},
      {"dst_port", {11, 2}, [](Record r) { return number_or_null(r.key.has_ports, r.key.dst_port.value()); }},
      // In one byte, since pmacct reads only the first.
      {"", {6, 1}, [](Record r) -> Value { return std::uint64_t{r.tcp_flags[0]}; }},
      {"", {32, 2, 139, only_icmp}, [](Record r) { return r.icmp ? Value{std::uint64_t{r.icmp->type} << 8 | r.icmp->code} : Null{}; }},
      {"src_packets", {2, 8}, [](Record r) -> Value { return r.packets[0]; }},
      {"src_bytes", {1, 8}, [](Record r) -> Value { return r.bytes[0]; }},
      {"dst_packets", {2, 8, 0, reverse}, [](Record r) -> Value { return r.packets[1]; }},
      {"dst_bytes", {1, 8, 0, reverse}, [](Record r) -> Value { return r.bytes[1]; }},
      {"", {6, 1, 0, reverse}, [](Record r) -> Value { return std::uint64_t{r.tcp_flags[1]}; }},
      {"server_name", {}, [](Record r) { return r.name.size != 0 ? Value{Text{r.name.view()}} : Null{}; }},
      {"encrypted", {}, [](Record r) { return r.encrypted ? Value{Choice{*r.encrypted, 0}} : Absent{}; }},
      {"input", {10, 4}, [](Record r) { return r.input ? Value{Port{*r.input}} : Null{}; }},
      {"interface", {}, [](Record r) -> Value { return Interface{r.interface}; }},
      {"src_name", {}, [](Record r) -> Value { return Label{&r.key.src}; }},
      {"dst_name", {}, [](Record r) -> Value { return Label{&r.key.dst}; }},
      {"vlan", {58, 2}, [](Record r) { return number_or_null(r.network.vlan != 0, r.network.vlan); }},
      {"vni", {}, [](Record r) { return number_or_null(r.network.has_vni != 0, r.network.vni); }},
      {"", {351, 8}, [](Record r) { return number_or_null(r.network.has_vni != 0, vxlan_segment | r.network.vni); }},
      // The counts are of all packets, whatever `sample` then drops.
      {"", {34, 4}, [](Record /*any*/) -> Value { return std::uint64_t{1}; }},
      {"outputs", {}, [](Record /*any*/) -> Value { return Outputs{}; }},
      {"dropped", {}, [](Record /*any*/) -> Value { return Dropped{}; }},
      {"sent", {}, [](Record /*any*/) -> Value { return Sent{}; }},
      {"lost", {}, [](Record /*any*/) -> Value { return Lost{}; }},
      {"", {133, 8}, [](Record r) -> Value { return r.undelivered[0]; }},
      {"", {133, 8, 0, reverse}, [](Record r) -> Value { return r.undelivered[1]; }},
      {"truncated", {}, [](Record r) -> Value { return r.tally(tally_tag::truncated); }},
      {"complete", {}, [](Record r) -> Value { return r.is_complete; }},
      {"end_reason", {136, 1}, [](Record r) -> Value {
         // In the order of FlowEnd: end of flow, idle timeout, lack of resources, forced end, and
         // active timeout.
         constexpr std::array<std::uint8_t, 5> codes{3, 1, 5, 4, 2};
         const auto reason = static_cast<std::size_t>(r.end);
         return Choice{r.end != FlowEnd::not_yet ? flow_end_names[reason] : "", codes[reason]};
       }},
  });
  // clang-format on
}();

}  // namespace ringpipe
