// Where the classifier's tries live. Without reserved huge pages the EAL's own heap is on 4 KiB
// pages, which are slow to walk, and every gigabyte of it adds 30 ms to the start. So the tries get
// a heap of their own, in HugeMemory. It grows on demand, since DPDK touches all that it is given.
#pragma once

#include <cstddef>

namespace ringpipe::acl {

// The socket id that selects the heap, which has a free block of `bytes` unless it is at its limit.
// Needs the EAL, and throws std::runtime_error.
int heap_with_room_for(std::size_t bytes);

}  // namespace ringpipe::acl
