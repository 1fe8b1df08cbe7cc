// Takes a quarter of a second off the EAL's start, which is most of a small job. DPDK 22.11 has no
// option for either cost, so two C library calls are overridden while this object lives:
// - nanosleep: where the CPU does not report its clock rate, the EAL times a 100 ms sleep. It
//   measures the time that really passed, so 2 ms serves as well.
// - opendir: the EAL loads every installed driver. With no device to drive, it is shown none.
// At all other times they only call the C library's own. Should a later DPDK work differently, the
// start is merely slower. The Meson option quick_start leaves all of this out.
#pragma once

namespace ringpipe {

class QuickStart {
 public:
  // Affects only the calling thread. For file jobs alone: a device's driver needs both.
  QuickStart();
  QuickStart(const QuickStart&) = delete;
  QuickStart& operator=(const QuickStart&) = delete;
  ~QuickStart();
};

}  // namespace ringpipe
