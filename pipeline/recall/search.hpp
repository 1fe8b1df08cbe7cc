// Runs a query over a folder, in bounded memory. A recording's files are read in their order, and
// other captures are merged by time.
#pragma once

#include <deque>
#include <list>

#include "pipeline/recall/selector.hpp"
#include "pipeline/recall/slices.hpp"

namespace ringpipe::recall {

// It lasts until the receiver returns.
struct FoundPacket {
  Bytes frame;
  const pcap::Record& record;
  std::span<const IndexedFlow* const> flows;  // empty if the query names none
  const std::string& capture;
  std::uint64_t offset;
};

class Receiver {
 public:
  virtual ~Receiver() = default;

  virtual void take_packet(const FoundPacket& /*packet*/) {}
  // In a search that lists: the wanted flows of one slice, which ends at `time`.
  virtual void take_flows(std::vector<IndexedFlow>& /*flows*/, Time /*time*/) {}
  // Called often, with the share of the files that is done. False ends the search.
  virtual bool goes_on(double /*share*/) { return true; }
};

class Search {
 public:
  struct Setting {
    bool lists = false, follows = false;
    pcap::Annotations* annotations = nullptr;  // which get what pcapng files hold beside packets
  };

  // Throws std::runtime_error, or config::Error for the query.
  Search(const std::string& folder, const Query& query, Setting setting);
  ~Search();

  // Gives all that is there now. A search that `follows` can be run again, for what has come since.
  // False if the receiver has ended it.
  bool run(Receiver& receiver);
  [[nodiscard]] const Shortfall& shortfall() const { return shelf_.shortfall; }

 private:
  class Lane;
  struct Known {
    std::uint64_t stamp = 0;
    std::optional<Time> start;
  };

  void list_folder();
  std::optional<Time> first_time_in(const std::string& name);
  void add_foreign(recording::Capture& capture);
  void deliver(Lane& lane, Receiver& receiver);

  const Query& query_;
  Setting setting_;
  Shelf shelf_;
  Selector selector_;
  std::optional<InnerFilter> filter_;
  std::unique_ptr<Lane> own_;
  std::map<std::string, Known> known_;  // the other files
  std::set<Time> starts_;
  bool has_listed_ = false;
  std::multimap<Time, recording::Capture> unopened_;  // by their first packets
  std::list<Lane> foreign_;
  std::size_t files_ = 0, files_done_ = 0;
  std::vector<std::uint8_t> joined_;
};

}  // namespace ringpipe::recall
