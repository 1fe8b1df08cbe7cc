// The per-thread records of a reclamation scheme. A thread takes one on first use and gives it
// back on exit, so the list is as long as the most guards that were ever needed at once.
#pragma once

#include <atomic>
#include <cstddef>
#include <utility>

namespace lfq::detail {

// State::collect() frees the garbage that the state holds, as far as is safe.
template <typename State, typename Platform>
class Registry {
  struct alignas(Platform::padding) Record {
    State state;
    typename Platform::template Atomic<bool> taken{true};
    Record* next = nullptr;  // fixed once the record is in the list
  };

  struct ThreadRecord {
    Record* record = instance().take();
    bool leased = false;
    ~ThreadRecord() { give_back(*record); }
  };

 public:
  // The sole use of one record: the thread's own, or a borrowed one if that is busy (a value's
  // destructor may use another container) or already gone (the thread is exiting).
  class Lease {
   public:
    Lease() : thread_(Platform::template local<ThreadRecord>()) {
      if (thread_ != nullptr && !thread_->leased) [[likely]] {
        thread_->leased = true;
        record_ = thread_->record;
      } else {
        thread_ = nullptr;
        record_ = instance().take();
      }
    }
    Lease(const Lease&) = delete;
    Lease& operator=(const Lease&) = delete;
    ~Lease() {
      if (thread_ != nullptr) [[likely]] {
        thread_->leased = false;
      } else {
        give_back(*record_);
      }
    }
    State* operator->() const noexcept { return &record_->state; }

   private:
    ThreadRecord* thread_;
    Record* record_;
  };

  Registry() = default;
  Registry(const Registry&) = delete;
  Registry& operator=(const Registry&) = delete;
  ~Registry() {
    for (Record* record = first(); record != nullptr;) delete std::exchange(record, record->next);
  }

  static Registry& instance() { return Platform::template global<Registry>(); }

  template <typename Visit>
  void for_each(Visit visit) const {
    for (const Record* record = first(); record != nullptr; record = record->next) {
      visit(record->state);
    }
  }

  // Frees what exited threads had to leave behind.
  void collect_abandoned() noexcept {
    for (Record* record = first(); record != nullptr; record = record->next) {
      if (try_take(*record)) give_back(*record);
    }
  }

  [[nodiscard]] std::size_t size() const {
    std::size_t count = 0;
    for_each([&](const State&) { ++count; });
    return count;
  }

 private:
  [[nodiscard]] Record* first() const noexcept {
    // Seq_cst: pairs with the exchange in take. A scan that misses a new record must come before
    // everything that the record's thread goes on to protect.
    return first_.load(std::memory_order_seq_cst);
  }

  static bool try_take(Record& record) noexcept {
    // Acquire: pairs with the release in give_back, which hands over the retired nodes.
    return !record.taken.load(std::memory_order_relaxed) &&
           !record.taken.exchange(true, std::memory_order_acquire);
  }

  static void give_back(Record& record) noexcept {
    record.state.collect();
    // Release: pairs with the acquire in try_take.
    record.taken.store(false, std::memory_order_release);
  }

  Record* take() {
    for (Record* record = first(); record != nullptr; record = record->next) {
      if (try_take(*record)) return record;
    }
    auto* record = new Record;
    // Seq_cst: pairs with the load in first.
    while (!first_.compare_exchange_weak(record->next, record, std::memory_order_seq_cst)) {
    }
    return record;
  }

  typename Platform::template Atomic<Record*> first_{nullptr};
};

}  // namespace lfq::detail
