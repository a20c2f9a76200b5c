// Large blocks of memory. Faulting in fresh ones page by page costs more than filling them.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstdlib>

#ifdef __linux__
#include <sys/mman.h>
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

}  // namespace boxconv
