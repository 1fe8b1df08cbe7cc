// Where the classifier's tries live. Without reserved huge pages the EAL's own heap is on 4 KiB
// pages, which are slow to walk, and every gigabyte of it adds 30 ms to the start. So the tries get
// a heap on transparent huge pages, once the first is built.
#pragma once

namespace ringpipe::acl {

// The socket id that selects the heap. Needs the EAL, and throws std::runtime_error.
int heap_socket();

}  // namespace ringpipe::acl
