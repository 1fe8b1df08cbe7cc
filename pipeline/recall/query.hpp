// What `recall` is asked for.
#pragma once

#include <set>

#include "stages/packet/borrowed_packet.hpp"
#include "stages/pcap/filter.hpp"
#include "stages/recording/index.hpp"

namespace ringpipe::recall {

using recording::IndexedFlow;

// A flow must have one of the ids and one of the names, and each host and port at an end of its
// own.
struct Query {
  std::set<CommunityId> ids;
  std::vector<std::vector<config::Prefix>> hosts;
  std::vector<std::uint16_t> ports;
  std::vector<std::string> server_names;  // as in a NameList
  Time since = 0, until = never;
  std::string filter;

  [[nodiscard]] bool names_flows() const {
    return !ids.empty() || !hosts.empty() || !ports.empty() || !server_names.empty();
  }
  [[nodiscard]] bool overlaps(Time first, Time last) const {
    return last >= since && first <= until;
  }
  [[nodiscard]] bool has_ends_of(const IndexedFlow& flow) const;
  [[nodiscard]] bool has_name(std::string_view name) const;
};

// Applies an expression in tcpdump's language to a frame's innermost packet, or to the frame as it
// is if the expression speaks of tags or link headers.
class InnerFilter {
 public:
  // Throws config::Error.
  explicit InnerFilter(const std::string& expression);

  bool accepts(Bytes frame, std::size_t on_wire);

 private:
  std::optional<Filter> filter_;
  bool reads_wrappers_ = false;
  Linearizer linearizer_;
  BorrowedPacket packet_;
  std::vector<std::uint8_t> unwrapped_;
  // The datagrams whose first fragment has passed, by their addresses and id.
  std::set<std::tuple<config::Address, config::Address, std::uint32_t>> datagrams_;
};

}  // namespace ringpipe::recall
