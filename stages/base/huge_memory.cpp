#include "stages/base/huge_memory.hpp"

#include <memory>

#include <sys/mman.h>

#include "stages/base/descriptor.hpp"

namespace ringpipe {
namespace {

void* map(std::size_t size, int flags) {
  return mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | flags, -1, 0);
}

// A container may reserve pages that its cgroup then refuses, with SIGBUS. Faulting them in here
// turns that into an error.
void* map_reserved(std::size_t size) {
  constexpr int two_megabytes = 21 << MAP_HUGE_SHIFT;
  void* const mapping = map(size, MAP_HUGETLB | two_megabytes);
  if (mapping == MAP_FAILED || madvise(mapping, size, MADV_POPULATE_WRITE) == 0) return mapping;
  munmap(mapping, size);
  return MAP_FAILED;
}

}  // namespace

HugeMemory::HugeMemory(std::size_t size, Pages pages)
    : size_((size + page_size - 1) / page_size * page_size),
      mapped_size_(size_),
      mapping_(pages == Pages::any ? map_reserved(size_) : MAP_FAILED),
      data_(mapping_),
      reserved_(mapping_ != MAP_FAILED) {
  if (reserved_) return;
  mapped_size_ += page_size;
  data_ = mapping_ = map(mapped_size_, 0);
  if (mapping_ == MAP_FAILED) {
    throw_system_error("cannot allocate " + std::to_string(size_ >> 20) + " MiB");
  }
  std::size_t room = mapped_size_;
  std::align(page_size, size_, data_, room);
  madvise(data_, size_, MADV_HUGEPAGE);
}

HugeMemory::~HugeMemory() { munmap(mapping_, mapped_size_); }

}  // namespace ringpipe
