#include "pipeline/recall/query.hpp"

#include <sstream>

#include "config/problem.hpp"
#include "stages/flows/server_names.hpp"
#include "stages/pcap/link_types.hpp"

namespace ringpipe::recall {

bool Query::has_ends_of(const IndexedFlow& flow) const {
  const FlowKey& key = flow.key;
  const auto has_host = [&](std::size_t i, const config::Address& address) {
    return i >= hosts.size() || std::ranges::any_of(hosts[i], [&](const config::Prefix& prefix) {
             return contains(prefix, {address, key.family});
           });
  };
  const auto has_port = [&](std::size_t i, Be16 port) {
    return i >= ports.size() || (key.has_ports && !is_icmp(key.proto) && port.value() == ports[i]);
  };
  const auto is_at_ends = [](const auto& has, const auto& src, const auto& dst) {
    return (has(0, src) && has(1, dst)) || (has(0, dst) && has(1, src));
  };
  return is_at_ends(has_port, key.src_port, key.dst_port) && is_at_ends(has_host, key.src, key.dst);
}

bool Query::has_name(std::string_view name) const {
  return !name.empty() && any_entry_for(name, [this](std::string_view entry) {
    return std::ranges::count(server_names, entry) != 0;
  });
}

InnerFilter::InnerFilter(const std::string& expression) {
  try {
    filter_.emplace(expression);
    if (!filter_->ethernet_error().empty()) throw std::invalid_argument(filter_->ethernet_error());
  } catch (const std::invalid_argument& error) {
    throw config::Error("bad filter " + config::quote(expression) + ": " + error.what());
  }
  std::string letters = expression;
  std::ranges::replace_if(
      letters, [](unsigned char letter) { return std::isalpha(letter) == 0; }, ' ');
  std::istringstream words{letters};
  for (std::string word; words >> word;)
    reads_wrappers_ =
        reads_wrappers_ ||
        std::set<std::string>{"vlan", "mpls", "pppoes", "pppoed", "geneve", "ether"}.contains(word);
}

bool InnerFilter::accepts(Bytes frame, std::size_t on_wire) {
  constexpr std::size_t most_datagrams = 1 << 16;
  Headers headers;
  parse(frame, on_wire, headers);
  const bool has_ip = headers.inner().family != Family::none;
  const std::size_t begin = has_ip ? headers.inner_packet().begin : headers.network;
  if (!reads_wrappers_ && begin > ethernet_header_size && begin <= frame.size()) {
    const std::uint16_t type =
        !has_ip ? headers.ethertype
                : (headers.inner().family == Family::ipv4 ? ethertype::ipv4 : ethertype::ipv6);
    const pcap::EthernetHeader front = pcap::made_up_header(type);
    unwrapped_.assign(front.begin(), front.end());
    unwrapped_.insert(unwrapped_.end(), frame.begin() + static_cast<std::ptrdiff_t>(begin),
                      frame.end());
    on_wire -= frame.size() - unwrapped_.size();
    frame = unwrapped_;
  }
  bool passes = filter_.value().accepts(packet_.borrow(frame, on_wire, 0), linearizer_);
  if (headers.fragment_count == 0) return passes;
  if (datagrams_.size() >= most_datagrams) datagrams_.clear();
  const Fragment& last = headers.fragments[headers.fragment_count - 1];
  if (last.offset != 0)
    passes = passes || datagrams_.contains({last.flow.src, last.flow.dst, last.id});
  for (const Fragment& fragment : std::span{headers.fragments}.first(headers.fragment_count)) {
    const std::tuple datagram{fragment.flow.src, fragment.flow.dst, fragment.id};
    if (fragment.offset == 0)
      passes ? void(datagrams_.insert(datagram)) : void(datagrams_.erase(datagram));
  }
  return passes;
}

}  // namespace ringpipe::recall
