// What `names` has called each address over time, so that a record has the labels that held when
// its flow began. No lcore comes here: labels are looked up by the threads that write records.
#pragma once

#include <bitset>
#include <map>
#include <shared_mutex>

#include "config/model.hpp"
#include "stages/base/clock.hpp"
#include "stages/base/counter.hpp"

namespace ringpipe {

class AddressLabels {
 public:
  // From `now` on these hold, and no others.
  void follow(const std::vector<config::Label>& labels, Time now);
  // Of the longest prefix that had one then. Empty if none had.
  [[nodiscard]] std::string at(const config::Address& address, config::Family family,
                               Time time) const;
  // It rises whenever the labels change, and is 0 while there have been none.
  [[nodiscard]] std::uint64_t version() const { return version_.get(); }

 private:
  using Key = std::tuple<config::Family, unsigned, config::AddressNumber>;  // with its length
  struct Period {
    config::Label label;
    Time from = 0, to = 0;  // while it was in the file
    std::uint64_t confirmed_in = 0;
  };

  static Key key_of(const config::Address& address, config::Family family, unsigned length);
  void forget_oldest();

  mutable std::shared_mutex mutex_;
  std::map<Key, std::vector<Period>> periods_;
  std::array<std::bitset<129>, 3> lengths_;  // that have been used, by family
  std::uint64_t round_ = 0;
  std::size_t ended_ = 0;
  Counter version_;
};

// The process's one history.
inline AddressLabels address_labels;

}  // namespace ringpipe
