#include "config/match_reader.hpp"

#include <fmt/core.h>

#include "config/address_list.hpp"
#include "config/limits.hpp"
#include "config/list_file.hpp"
#include "config/name_list.hpp"
#include "config/text.hpp"

namespace ringpipe::config {
namespace {

using Names = std::vector<std::pair<std::string_view, std::uint32_t>>;

const Names protocols{{"icmp", 1},  {"igmp", 2},  {"ipip", 4},    {"tcp", 6},
                      {"udp", 17},  {"ipv6", 41}, {"rsvp", 46},   {"gre", 47},
                      {"esp", 50},  {"ah", 51},   {"icmpv6", 58}, {"icmp6", 58},
                      {"ospf", 89}, {"pim", 103}, {"vrrp", 112},  {"sctp", 132}};
const Names ethertypes{{"ipv4", 0x0800},  {"ip", 0x0800},   {"arp", 0x0806},
                       {"ipv6", 0x86dd},  {"ip6", 0x86dd},  {"lacp", 0x8809},
                       {"eapol", 0x888e}, {"lldp", 0x88cc}, {"ptp", 0x88f7}};

// A bad file leaves an empty list, so that it is reported once.
template <typename Item, typename Parse>
void read_list(const Value& path, std::string_view kind, Parse parse,
               std::shared_ptr<const std::vector<Item>>& list) {
  list = std::make_shared<std::vector<Item>>();
  list = std::make_shared<std::vector<Item>>(read_list_file(path, kind, parse));
}

// A capture's interfaces may have longer names than Linux allows.
std::string read_pattern(const Value& item) {
  std::string pattern = item.text();
  if (pattern.empty()) item.expected("an interface's name, or a pattern like veth*");
  return pattern;
}

Range read_range(const Value& item, std::uint32_t most, const Names& names) {
  const std::string word = lower_case(trim(item.text()));
  std::vector<std::string_view> known;
  for (const auto& name : names) {
    if (name.first == word) return {name.second, name.second};
    known.push_back(name.first);
  }
  const std::size_t dash = word.find('-');
  const auto low = parse_integer(word.substr(0, dash));
  const auto high = dash == std::string::npos ? low : parse_integer(word.substr(dash + 1));
  if (low && high && *low <= *high && *high <= most) {
    return {static_cast<std::uint32_t>(*low), static_cast<std::uint32_t>(*high)};
  }
  if (!low && !known.empty()) item.fail("unknown name " + quote(word) + suggestion(word, known));
  item.expected(fmt::format("a number from 0 to {}, or a range like 10-20", most));
}

ValueReader ranges_into(Ranges& ranges, std::uint32_t most, const Names& names) {
  return [&ranges, most, &names](const Value& value) {
    value.each([&](const Value& item) { ranges.push_back(read_range(item, most, names)); });
  };
}

ValueReader ranges_into(Ranges& ranges, std::uint32_t most) {
  static const Names none;
  return ranges_into(ranges, most, none);
}

// So that "GTP-U", "VN-Tag" and "802.11" are found.
std::string plain_word(std::string_view text) {
  std::string word = lower_case(text);
  std::erase_if(word,
                [](char letter) { return std::isalnum(static_cast<unsigned char>(letter)) == 0; });
  return word;
}

TunnelSet read_tunnel(const Value& item, const std::vector<Vocabulary::Wrapper>& wrappers) {
  const std::string word = plain_word(item.text());
  if (word == "none" || word == "false") return no_tunnel;
  TunnelSet every_tunnel = 0;
  std::vector<std::string_view> names;
  for (const Vocabulary::Wrapper& wrapper : wrappers) {
    const TunnelSet bit = 1U << names.size();
    if (!word.empty() && (word == plain_word(wrapper.name) || word == wrapper.alias)) return bit;
    every_tunnel |= wrapper.is_tunnel ? bit : 0;
    names.push_back(wrapper.name);
  }
  return word == "any" || word == "true" ? every_tunnel : 1U << item.choice(names);
}

}  // namespace

std::optional<std::uint8_t> parse_protocol(std::string_view text) {
  for (const auto& [name, number] : protocols) {
    if (name == lower_case(text)) return number;
  }
  const std::optional<std::uint64_t> number = parse_integer(text);
  if (!number || *number > 0xff) return std::nullopt;
  return *number;
}

Match MatchReader::read(const Value& map, const std::string& rule) {
  Match match;
  std::vector<Field> fields = flow_fields(match.outer);
  fields.insert(
      fields.end(),
      {{"ethertype", ranges_into(match.ethertype, 0xffff, ethertypes)},
       {"vlan", ranges_into(match.vlan, 4095)},
       {"vni", ranges_into(match.vni, 0xffffff)},
       {"tunnel",
        [&](const Value& value) {
          value.each(
              [&](const Value& item) { match.tunnels |= read_tunnel(item, vocabulary_.wrappers); });
        }},
       {"fragment", [&](const Value& value) { match.fragment = value.boolean(); }},
       {"malformed", [&](const Value& value) { match.malformed = value.boolean(); }},
       {"server_name", [&](const Value& value) { match.server_names = server_names(value); }},
       {"interface",
        [&](const Value& value) {
          value.each([&](const Value& item) { match.interfaces.push_back(read_pattern(item)); });
        }},
       {"inner", [&](const Value& value) {
          std::vector<Field> inner = flow_fields(match.inner);
          inner.push_back({"vlan", ranges_into(match.inner_vlan, 4095)});
          value.fields("the inner match of " + rule, inner);
        }}});
  map.fields("the match of " + rule, fields);
  return match;
}

std::vector<Field> MatchReader::flow_fields(FlowMatch& flow) {
  return {{"src", [&](const Value& value) { flow.src = addresses(value); }},
          {"dst", [&](const Value& value) { flow.dst = addresses(value); }},
          {"host", [&](const Value& value) { flow.host = addresses(value); }},
          {"src_port", ranges_into(flow.src_port, 0xffff)},
          {"dst_port", ranges_into(flow.dst_port, 0xffff)},
          {"port", ranges_into(flow.port, 0xffff)},
          {"proto", ranges_into(flow.proto, 0xff, protocols)}};
}

AddressList MatchReader::addresses(const Value& value) {
  std::vector<Prefix> prefixes;
  std::vector<AddressList> files;
  value.each([&](const Value& item) {
    if (item.is_map()) {
      item.fields("an address list",
                  {{"file", [&](const Value& path) { files.push_back(list_file(path)); }, true}});
      return;
    }
    const std::size_t before = prefixes.size();
    try {
      parse_prefixes(trim(item.text()), prefixes);
    } catch (const std::invalid_argument& error) {
      item.fail(error.what());
    }
    count(item, prefixes.size() - before);
  });
  if (prefixes.empty() && files.size() == 1) return files.front();
  for (const AddressList& file : files) {
    count(value, file->size());
    prefixes.insert(prefixes.end(), file->begin(), file->end());
  }
  return std::make_shared<std::vector<Prefix>>(std::move(prefixes));
}

AddressList MatchReader::list_file(const Value& path) {
  AddressList& list = lists_by_path_[path.path()];
  if (list) return list;
  read_list(path, "address list", parse_address_list, list);
  list_files_.push_back({path.path(), list->size()});
  count(path, list->size());
  return list;
}

std::vector<NameList> MatchReader::server_names(const Value& value) {
  std::vector<std::string> names;
  std::vector<NameList> lists;
  value.each([&](const Value& item) {
    if (item.is_map()) {
      item.fields("a list of names",
                  {{"file", [&](const Value& path) { lists.push_back(name_file(path)); }, true}});
      return;
    }
    try {
      names.push_back(parse_server_name(item.text()));
    } catch (const std::invalid_argument& error) {
      item.fail(error.what());
    }
  });
  if (!names.empty()) lists.push_back(std::make_shared<std::vector<std::string>>(std::move(names)));
  return lists;
}

NameList MatchReader::name_file(const Value& path) {
  NameList& list = names_by_path_[path.path()];
  if (list) return list;
  read_list(path, "list of names", parse_name_list, list);
  list_files_.push_back({path.path(), list->size()});
  names_ += list->size();
  if (names_ <= limits::server_names) return list;
  throw Error(path.place(), fmt::format("more names than the limit of {}", limits::server_names));
}

void MatchReader::count(const Value& value, std::size_t more) {
  addresses_ += more;
  if (addresses_ <= limits::addresses) return;
  throw Error(value.place(), fmt::format("more addresses than the limit of {}", limits::addresses));
}

}  // namespace ringpipe::config
