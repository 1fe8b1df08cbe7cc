// A last-in, first-out stack over a fixed pool, for any number of threads. It never allocates after
// construction, which suits free lists. Nodes are indices, and each list head carries a version
// against ABA: 64 bits less those that the capacity needs, so never fewer than 32.
//
// Progress: lock-free. A stalled thread holds back one node, so "full" can come that much early.
// If T's move throws in a push the stack is unchanged; in a pop, that one item is destroyed.
//
//   lfq::BoundedStack<Buffer*> spare{1000};
//   if (!spare.try_push(buffer)) release(buffer);
#pragma once

#include <bit>
#include <cstdint>
#include <optional>

#include <lfq/backoff.hpp>
#include <lfq/detail/array.hpp>
#include <lfq/detail/cell.hpp>
#include <lfq/platform.hpp>

namespace lfq {

template <typename T, BackoffPolicy Backoff = ExponentialBackoff, typename Platform = Native>
class BoundedStack {
 public:
  using value_type = T;

  // Throws std::invalid_argument unless `capacity` is between 1 and 2^31.
  explicit BoundedStack(std::size_t capacity)
      : cells_(detail::checked_capacity(capacity)),
        next_(capacity),
        index_mask_(std::bit_ceil(std::uint64_t{capacity} + 1) - 1),
        filled_(capacity) {
    for (Index i = 0; i < end(); ++i) next_[i].store(i + 1, std::memory_order_relaxed);
  }

  BoundedStack(const BoundedStack&) = delete;
  BoundedStack& operator=(const BoundedStack&) = delete;

  ~BoundedStack() {
    for (Index node = unlink(filled_); node != end(); node = unlink(filled_)) {
      cells_[node].destroy();
    }
  }

  // False when full, and `value` is untouched.
  bool try_push(T&& value) { return push_one(std::move(value)); }
  bool try_push(const T& value) { return push_one(value); }

  std::optional<T> try_pop() {
    const Index node = unlink(filled_);
    if (node == end()) return std::nullopt;
    const detail::Finally recycle{[&] { link(vacant_, node); }};
    return cells_[node].take();
  }

  [[nodiscard]] std::size_t capacity() const noexcept { return cells_.size(); }

 private:
  using Index = std::uint32_t;
  using Head = typename Platform::template Atomic<std::uint64_t>;  // version above, index below

  [[nodiscard]] Index end() const noexcept { return static_cast<Index>(capacity()); }
  [[nodiscard]] Index index_of(std::uint64_t head) const noexcept {
    return static_cast<Index>(head & index_mask_);
  }
  [[nodiscard]] std::uint64_t next_version(std::uint64_t head, Index node) const noexcept {
    return (head | index_mask_) + 1 + node;
  }

  template <typename U>
  bool push_one(U&& value) {
    const Index node = unlink(vacant_);
    if (node == end()) return false;
    Head* list = &vacant_;
    const detail::Finally publish{[&] { link(*list, node); }};
    cells_[node].put(std::forward<U>(value));
    list = &filled_;
    return true;
  }

  void link(Head& list, Index node) noexcept {
    for (Backoff backoff;; backoff()) {
      std::uint64_t head = list.load(std::memory_order_relaxed);
      next_[node].store(index_of(head), std::memory_order_relaxed);
      // Release: pairs with the acquire in unlink, which hands over the cell and its link.
      if (list.compare_exchange_weak(head, next_version(head, node), std::memory_order_release)) {
        return;
      }
    }
  }

  Index unlink(Head& list) noexcept {
    for (Backoff backoff;; backoff()) {
      // Acquire: pairs with the release in link.
      std::uint64_t head = list.load(std::memory_order_acquire);
      const Index node = index_of(head);
      if (node == end()) return node;
      // Stale if the node has left the list since, and then the version refuses the exchange.
      const Index next = next_[node].load(std::memory_order_relaxed);
      if (list.compare_exchange_weak(head, next_version(head, next), std::memory_order_relaxed)) {
        return node;
      }
    }
  }

  detail::Array<detail::Cell<T>, Platform::padding> cells_;
  detail::Array<typename Platform::template Atomic<Index>, Platform::padding> next_;
  std::uint64_t index_mask_;
  alignas(Platform::padding) Head filled_;
  alignas(Platform::padding) Head vacant_{0};
};

}  // namespace lfq
