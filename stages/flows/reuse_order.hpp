// Says which of a fixed range of buffers to take next: a free one, or else the one taken longest
// ago.
#pragma once

#include <cstdint>
#include <vector>

namespace ringpipe {

class ReuseOrder {
 public:
  // Keeps the order of `count` buffers, which are numbered from `first`.
  ReuseOrder(std::uint16_t first, std::uint16_t count) : first_(first), links_(count + 1) {
    for (std::size_t i = 0; i < links_.size(); ++i) {
      links_[i].next = (i + 1) % links_.size();
      links_[links_[i].next].previous = i;
    }
  }

  std::uint16_t take() {
    const std::uint16_t oldest = links_[head].next;
    unlink(oldest);
    insert_after(links_[head].previous, oldest);
    return first_ + oldest - 1;
  }
  void give_back(std::uint16_t number) {
    unlink(number - first_ + 1);
    insert_after(head, number - first_ + 1);
  }

 private:
  // The buffers are a circular list from 1, and this is its head.
  static constexpr std::uint16_t head = 0;

  struct Link {
    std::uint16_t previous = 0, next = 0;
  };

  void unlink(std::uint16_t item) {
    links_[links_[item].previous].next = links_[item].next;
    links_[links_[item].next].previous = links_[item].previous;
  }
  void insert_after(std::uint16_t place, std::uint16_t item) {
    links_[item] = {place, links_[place].next};
    links_[links_[item].next].previous = links_[place].next = item;
  }

  std::uint16_t first_;
  std::vector<Link> links_;
};

}  // namespace ringpipe
