// The local ends of this daemon's latest TCP connections with one service: a probe's target, or a
// `pcap_server` that listens on every address. They tell its connections from other hosts' that use
// the same port. The control thread writes them, and the parse stages read them.
#pragma once

#include <algorithm>
#include <atomic>

#include "stages/base/shared_state.hpp"
#include "stages/base/socket.hpp"
#include "stages/packet/flow_hash.hpp"

namespace ringpipe {

class OwnEndpoints {
 public:
  static std::shared_ptr<OwnEndpoints> of(SharedState& state, const config::Endpoint& service) {
    return state.get<OwnEndpoints>("own endpoints " + to_setting(service));
  }

  // A socket gets its address in `connect`, and the answer may be read before that has returned. So
  // from this call to the next `add`, its port alone identifies it.
  void begin_connecting(std::uint16_t local_port) { connecting_port_ = local_port; }

  // Takes the place of the oldest.
  void add(const config::Endpoint& local) {
    const std::uint64_t hash = hash_endpoint(local.host.address, local.port);
    if (!has(hash)) hashes_[added_++ % hashes_.size()] = hash;
    connecting_port_ = no_port;
  }

  [[nodiscard]] bool contains(const config::Address& address, std::uint16_t port) const {
    return connecting_port_ == port || has(hash_endpoint(address, port));
  }

  std::atomic<bool> has_readers{false};

 private:
  static constexpr int no_port = -1;

  [[nodiscard]] bool has(std::uint64_t hash) const {
    return std::ranges::any_of(hashes_, [hash](const auto& known) { return known == hash; });
  }

  std::array<std::atomic<std::uint64_t>, 64> hashes_{};
  std::atomic<int> connecting_port_{no_port};
  std::size_t added_ = 0;
};

}  // namespace ringpipe
