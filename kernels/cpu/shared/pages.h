// Large blocks of memory. Faulting in fresh ones page by page costs more than filling them.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstdlib>

#ifdef __linux__
#include <sys/mman.h>
#include <unistd.h>
#endif

namespace boxconv {

constexpr size_t kHugePage = 2 << 20;

inline bool wants_huge_pages() {
  static const bool wanted = !std::getenv("BOXCONV_NO_HUGE_PAGES");
  return wanted;
}

// For the whole huge pages that the block holds. NumPy does the same.
inline void prefer_huge_pages([[maybe_unused]] const void* data, [[maybe_unused]] size_t bytes) {
#ifdef MADV_HUGEPAGE
  const auto first = reinterpret_cast<uintptr_t>(data);
  const uintptr_t begin = (first + kHugePage - 1) / kHugePage * kHugePage;
  if (wants_huge_pages() && bytes >= 2 * kHugePage)
    madvise(reinterpret_cast<void*>(begin), (first + bytes) / kHugePage * kHugePage - begin,
            MADV_HUGEPAGE);
#endif
}

// Hands the whole huge pages of a block back to the system, which makes them anew if they are used.
inline void release_pages([[maybe_unused]] const void* data, [[maybe_unused]] size_t bytes) {
#ifdef __linux__
  const auto first = reinterpret_cast<uintptr_t>(data);
  const uintptr_t begin = (first + kHugePage - 1) / kHugePage * kHugePage;
  const uintptr_t end = (first + bytes) / kHugePage * kHugePage;
  if (begin < end) madvise(reinterpret_cast<void*>(begin), end - begin, MADV_DONTNEED);
#endif
}

// Faults in the pages of a block that is about to be filled, all at once, unless it seems to have
// them. Where the system cannot, they come one by one.
inline void ask_for_pages([[maybe_unused]] void* data, [[maybe_unused]] size_t bytes) {
#ifdef __linux__
  constexpr int kPopulateWrite = 23;  // MADV_POPULATE_WRITE, which older headers lack
  static const uintptr_t page = sysconf(_SC_PAGESIZE);
  const auto start_of = [](uintptr_t at) { return reinterpret_cast<void*>(at / page * page); };
  const auto first = reinterpret_cast<uintptr_t>(data);
  unsigned char is_there = 1;
  if (bytes >= 16 * page && mincore(start_of(first + bytes / 2), 1, &is_there) == 0 &&
      !(is_there & 1))
    madvise(start_of(first), first % page + bytes, kPopulateWrite);
#endif
}

}  // namespace boxconv
