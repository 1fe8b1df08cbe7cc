#include <array>  // xenium uses it without including it

#include <xenium/michael_scott_queue.hpp>
#include <xenium/reclamation/generic_epoch_based.hpp>
#include <xenium/reclamation/hazard_pointer.hpp>
#include <xenium/vyukov_bounded_queue.hpp>

#include "harness.hpp"

namespace {

using namespace bench;

template <bool Weak>
struct Vyukov {
  xenium::vyukov_bounded_queue<Item> queue{capacity};
  bool push(Item item) { return Weak ? queue.try_push_weak(item) : queue.try_push_strong(item); }
  bool pop(Item& item) { return Weak ? queue.try_pop_weak(item) : queue.try_pop_strong(item); }
};

template <typename Reclaimer>
struct MichaelScott {
  xenium::michael_scott_queue<Item, xenium::policy::reclaimer<Reclaimer>,
                              xenium::policy::backoff<xenium::exponential_backoff<256>>>
      queue;
  bool push(Item item) { return queue.push(item), true; }
  bool pop(Item& item) { return queue.try_pop(item); }
};

const Subjects subjects{[] {
  add_scaling<Vyukov<true>>("mpmc", "xenium Vyukov|weak");
  add_scaling<Vyukov<false>>("mpmc", "xenium Vyukov|strong");
  add_scaling<MichaelScott<xenium::reclamation::hazard_pointer<>>>("unbounded",
                                                                   "xenium Michael-Scott|hazards");
  add_scaling<MichaelScott<xenium::reclamation::new_epoch_based<>>>("unbounded",
                                                                    "xenium Michael-Scott|epochs");
}};

}  // namespace
