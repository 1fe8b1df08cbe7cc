// A sorted set on a linked list with a lock in each node. A thread locks the next node before it
// lets go of the last, so threads work on different parts of the list at once and never pass each
// other. Every operation is linear in the size: for small sets, or long visits.
//
// Progress: blocking. Locks are taken in list order, so there is no deadlock.
//
//   lfq::SortedSet<int> set;
//   set.insert(7);
//   set.traverse([](int key) { print(key); });
#pragma once

#include <functional>
#include <memory>
#include <mutex>
#include <utility>

namespace lfq {

template <typename T, typename Less = std::less<T>>
class SortedSet {
 public:
  using value_type = T;

  explicit SortedSet(Less less = {}) : less_(std::move(less)) {}
  SortedSet(const SortedSet&) = delete;
  SortedSet& operator=(const SortedSet&) = delete;

  ~SortedSet() {
    // A loop, where the nodes' own destructors would recurse as deep as the list is long.
    while (first_.next) first_.next = std::move(first_.next->link.next);
  }

  // False if an equal key is there, and `key` is untouched.
  bool insert(T&& key) { return insert_new(std::move(key)); }
  bool insert(const T& key) { return insert_new(key); }

  bool remove(const T& key) {
    std::unique_ptr<Node> removed;  // destroyed after the locks are released
    const Position at = lower_bound(key);
    if (!holds(at, key)) return false;
    // Waits for whoever is at the node. Nobody else can reach it while the link to it is locked.
    const std::lock_guard leaving{at.link->next->link.mutex};
    removed = std::exchange(at.link->next, std::move(at.link->next->link.next));
    return true;
  }

  [[nodiscard]] bool contains(const T& key) const { return holds(lower_bound(key), key); }

  // Visits the keys in order, among them all that are present throughout. `visit` runs under a
  // node's lock, and must not use this set.
  template <typename Visit>
  void traverse(Visit visit) const {
    Position at{&first_, std::unique_lock{first_.mutex}};
    while (at.link->next) visit(std::as_const(at.step().key));
  }

 private:
  struct Node;
  struct Link {
    std::mutex mutex;  // guards `next`, and keeps the node it points to alive
    std::unique_ptr<Node> next;
  };
  struct Node {
    template <typename U>
    Node(std::in_place_t /*tag*/, U&& source) : key(std::forward<U>(source)) {}
    T key;
    Link link;
  };

  struct Position {
    Link* link;
    std::unique_lock<std::mutex> lock;

    Node& step() {
      Node& node = *link->next;
      lock = std::unique_lock{node.link.mutex};
      link = &node.link;
      return node;
    }
  };

  // The locked link to the first node that is not less than `key`.
  [[nodiscard]] Position lower_bound(const T& key) const {
    Position at{&first_, std::unique_lock{first_.mutex}};
    while (at.link->next && less_(at.link->next->key, key)) at.step();
    return at;
  }

  [[nodiscard]] bool holds(const Position& at, const T& key) const {
    return at.link->next && !less_(key, at.link->next->key);
  }

  template <typename U>
  bool insert_new(U&& key) {
    const Position at = lower_bound(key);
    if (holds(at, key)) return false;
    auto node = std::make_unique<Node>(std::in_place, std::forward<U>(key));
    node->link.next = std::move(at.link->next);
    at.link->next = std::move(node);
    return true;
  }

  mutable Link first_;
  [[no_unique_address]] Less less_;
};

}  // namespace lfq
