#include <cds/container/msqueue.h>
#include <cds/gc/hp.h>
#include <cds/init.h>

#include "harness.hpp"

namespace {

using namespace bench;

struct Session {
  Session() { cds::threading::Manager::attachThread(); }
  Session(const Session&) = delete;
  Session& operator=(const Session&) = delete;
  ~Session() { cds::threading::Manager::detachThread(); }  // NOLINT(bugprone-exception-escape)
};

struct Library {
  struct Initialised {
    Initialised() { cds::Initialize(); }
  } initialised;
  cds::gc::HP hazard_pointers;
};

struct Traits : cds::container::msqueue::traits {
  using back_off = cds::backoff::Default;
};

struct MichaelScott : Library {
  using Session = ::Session;
  Session own_session;
  cds::container::MSQueue<cds::gc::HP, Item, Traits> queue;
  bool push(Item item) { return queue.push(item); }
  bool pop(Item& item) { return queue.pop(item); }
};

const Subjects subjects{[] { add_scaling<MichaelScott>("unbounded", "libcds Michael-Scott"); }};

}  // namespace
