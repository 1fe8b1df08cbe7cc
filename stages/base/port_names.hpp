// The name of each port id, for any thread, while reloads add and remove ports.
#pragma once

#include <array>
#include <atomic>
#include <set>

#include "config/limits.hpp"
#include "config/model.hpp"

namespace ringpipe {

class PortNames {
 public:
  using List = std::vector<std::string>;

  explicit PortNames(const std::vector<config::Port>& ports) { follow(ports); }

  // For the control thread. A list is never freed, so a reader needs no lock, and may keep one.
  void follow(const std::vector<config::Port>& ports) {
    List names;
    for (const config::Port& port : ports) names.push_back(port.name);
    current_ = &*known_.insert(std::move(names)).first;
    if (current().size() >= longest_.load()->size()) longest_ = current_.load();
  }

  [[nodiscard]] const List& current() const { return *current_; }
  [[nodiscard]] std::size_t size() const { return current().size(); }
  // It also knows the ids that a failed reload had begun to give out.
  const std::string& operator[](std::size_t id) const {
    const List& names = current();
    return id < names.size() ? names[id] : (*longest_)[id];
  }

 private:
  std::set<List> known_{List{}};
  std::atomic<const List*> current_{&*known_.begin()}, longest_{&*known_.begin()};
};

}  // namespace ringpipe
