// Picks the flows that a query asks for out of an index, and their packets' offsets.
#pragma once

#include "pipeline/recall/shortfall.hpp"

namespace ringpipe::recall {

struct Selection {
  struct Packet {
    std::uint32_t offset, flow;  // the first from the slice's begin
  };

  recording::Slice slice;
  std::vector<std::uint64_t> landmarks;
  std::vector<IndexedFlow> flows;
  std::vector<Packet> packets;  // in the order of the file
  bool is_whole = false;        // every packet of the slice is wanted, and none is listed
  bool recounts = false;        // the flows' counts are to be made of the packets that pass
};

class Selector {
 public:
  Selector(const Query& query, bool lists) : query_(query), lists_(lists) {}

  // A flow's name may be in another slice than some of its packets. So in a query by name, a slice
  // and the one after it must be learnt before it is selected from.
  [[nodiscard]] bool must_learn() const { return !query_.server_names.empty(); }
  // These two throw DamagedIndex.
  void learn(recording::Index& index);
  Selection select(recording::Index& index, Shortfall& shortfall);

 private:
  struct Named {
    std::string name;
    Time first, last;
    bool opens;
  };

  void find_flows(recording::Index& index, std::vector<IndexedFlow>& found);
  bool has_wanted_name(IndexedFlow& flow);

  const Query& query_;
  bool lists_;
  std::map<recording::Conversation, Named> named_;
};

}  // namespace ringpipe::recall
