// Large blocks of memory. Faulting in fresh ones page by page costs more than filling them.
#pragma once

#include <algorithm>
#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <new>
#include <utility>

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

// An array of plain values. Once it is large, it grows by moving its pages, and copies nothing.
template <class T>
class Growing {
 public:
  Growing() = default;
  Growing(const Growing& other) { append(other.data_, other.size_); }
  Growing& operator=(Growing&& other) noexcept {
    std::swap(data_, other.data_), std::swap(size_, other.size_), std::swap(bytes_, other.bytes_);
    return *this;
  }
  ~Growing() {
#ifdef MREMAP_MAYMOVE
    if (is_mapped(bytes_)) munmap(std::exchange(data_, nullptr), bytes_);
#endif
    std::free(data_);
  }

  T* data() const { return data_; }
  T& operator[](size_t i) const { return data_[i]; }
  size_t size() const { return size_; }
  size_t bytes() const { return bytes_; }
  bool has_room_for(size_t count) const { return count * sizeof(T) <= bytes_; }

  void append(const T* values, size_t count) {
    reserve(size_ + count);
    std::copy_n(values, count, data_ + size_);
    size_ += count;
  }

  void reserve(size_t count) {
    if (!has_room_for(count)) make_room_for(count);
  }

  // Keeps that many values, and gives back the room of the rest.
  void cut(size_t count) {
    size_ = count;
    if (is_mapped(count * sizeof(T))) make_room_for(count);
    else *this = Growing(*this);
  }

 private:
  void make_room_for(size_t count) {
    size_t bytes = count * sizeof(T);
    if (bytes >= 4 * kHugePage) bytes = (bytes + kHugePage - 1) / kHugePage * kHugePage;
    void* const moved = is_mapped(bytes) ? mapped(bytes) : std::realloc(data_, bytes);
    if (!moved) throw std::bad_alloc();
    data_ = static_cast<T*>(moved), bytes_ = bytes;
  }

#if defined(MREMAP_MAYMOVE) && !defined(BOXCONV_SANITIZE)
  static bool is_mapped(size_t bytes) { return bytes >= 1 << 18; }

  void* mapped(size_t bytes) {
    void* const pages = is_mapped(bytes_) ? mremap(data_, bytes_, bytes, MREMAP_MAYMOVE)
                                          : mmap(nullptr, bytes, PROT_READ | PROT_WRITE,
                                                 MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (pages == MAP_FAILED) return nullptr;
    if (!is_mapped(bytes_)) {
      // For all of the mapping: advice on a part would split it, and `mremap` takes only one.
      if (wants_huge_pages()) madvise(pages, bytes, MADV_HUGEPAGE);
      std::copy_n(data_, size_, static_cast<T*>(pages));
      std::free(data_);
    }
    return pages;
  }
#else
  static bool is_mapped(size_t) { return false; }
  void* mapped(size_t) { return nullptr; }
#endif

  T* data_ = nullptr;
  size_t size_ = 0, bytes_ = 0;
};

}  // namespace boxconv
