// Joins the pieces that slices have of a flow, and hands each flow on once it must be over.
#pragma once

#include "pipeline/recall/search.hpp"

namespace ringpipe::recall {

class FlowList : public Receiver {
 public:
  using Report = std::function<void(const IndexedFlow&)>;

  explicit FlowList(Report report, bool with_aliases = false)
      : report_(std::move(report)), with_aliases_(with_aliases) {}

  void take_flows(std::vector<IndexedFlow>& pieces, Time time) override {
    constexpr std::size_t most_open = 100'000;
    std::ranges::stable_sort(pieces, {}, &IndexedFlow::first);
    for (IndexedFlow& piece : pieces) {
      if ((with_aliases_ || !piece.is_alias) && (piece.packets != 0 || piece.cut)) add(piece);
    }
    // Past the limit, those that have been quiet longest are listed early, and perhaps twice.
    for (Time share = 1; share == 1 || open_.size() > most_open; share *= 2)
      end_those([&](const IndexedFlow& flow) {
        return share > second || flow.last + timeout_of(flow) / share < time;
      });
  }

  void finish() {
    end_those([](const IndexedFlow& /*any*/) { return true; });
  }

 private:
  static Time timeout_of(const IndexedFlow& flow) {
    constexpr config::Flows::Timeouts timeouts;
    return flow.key.proto == ip_protocol::tcp ? timeouts.tcp : timeouts.other;
  }

  void add(IndexedFlow& piece) {
    const auto [entry, is_new] = open_.try_emplace(recording::Conversation{piece.key}, piece);
    IndexedFlow& flow = entry->second;
    if (is_new) return;
    const bool has_other_name = !piece.server_name.empty() && !flow.server_name.empty() &&
                                piece.server_name != flow.server_name;
    if (piece.opens || has_other_name || piece.first > flow.last + timeout_of(flow))
      return ended_.push_back(std::exchange(flow, std::move(piece)));
    if (!piece.cut || flow.packets == 0) flow.last = std::max(flow.last, piece.last);
    flow.packets += piece.packets;
    flow.bytes += piece.bytes;
    if (flow.server_name.empty()) flow.server_name = std::move(piece.server_name);
    if (!flow.cut) flow.cut = piece.cut;
  }

  template <typename Predicate>
  void end_those(Predicate is_over) {
    for (auto entry = open_.begin(); entry != open_.end();) {
      if (!is_over(entry->second)) {
        ++entry;
        continue;
      }
      ended_.push_back(std::move(entry->second));
      entry = open_.erase(entry);
    }
    std::ranges::stable_sort(ended_, {}, &IndexedFlow::first);
    for (const IndexedFlow& flow : std::exchange(ended_, {})) {
      if (flow.packets != 0) report_(flow);
    }
  }

  Report report_;
  bool with_aliases_;
  std::map<recording::Conversation, IndexedFlow> open_;
  std::vector<IndexedFlow> ended_;
};

}  // namespace ringpipe::recall
