// Aligned scratch memory.
#pragma once

#include <cstring>
#include <memory>
#include <new>
#include <vector>

#include "shared/pages.h"
#include "shared/problem.h"

namespace boxconv {

// Fresh pages cost more than a small convolution, so each thread keeps a few freed blocks.
class BlockCache {
 public:
  struct Free {
    void operator()(char* data) const { ::operator delete(data, kAlignment); }
  };
  struct Block {
    std::unique_ptr<char, Free> data;
    size_t bytes = 0;
  };

  static BlockCache& of_this_thread() {
    static thread_local BlockCache cache;
    return cache;
  }

  Block take(size_t bytes) {
    if (kSlots > 0 && bytes <= kLargestKept) {
      size_t rounded = 1024;
      while (rounded < bytes) rounded *= 2;
      bytes = rounded;
    }
    for (Block& slot : slots_)
      if (slot.data && slot.bytes == bytes) {
        kept_bytes_ -= bytes;
        return std::move(slot);
      }
    Block fresh{{static_cast<char*>(::operator new(bytes, kAlignment)), {}}, bytes};
    prefer_huge_pages(fresh.data.get(), bytes);
    return fresh;
  }

  void give(Block block) noexcept {
    if (!block.data || block.bytes > kLargestKept || kSlots == 0) return;
    if (kept_bytes_ + block.bytes > kMostKept) make_room();
    auto slot = std::find_if(slots_.begin(), slots_.end(), [](Block& b) { return !b.data; });
    if (slot == slots_.end()) {
      make_room();
      slot = slots_.begin();
    }
    kept_bytes_ += block.bytes;
    *slot = std::move(block);
  }

 private:
  void make_room() noexcept {
    for (Block& slot : slots_) slot.data.reset();
    kept_bytes_ = 0;
  }

#ifdef BOXCONV_SANITIZE
  static constexpr size_t kSlots = 0;  // reuse and rounding would hide overruns
#else
  static constexpr size_t kSlots = 64;
#endif
  static constexpr size_t kLargestKept = 4 << 20, kMostKept = 16 << 20;
  static constexpr std::align_val_t kAlignment{64};
  std::vector<Block> slots_ = std::vector<Block>(kSlots);
  size_t kept_bytes_ = 0;
};

// The product of sizes that a caller chose, for an allocation.
template <class... Sizes>
Index checked_product(Sizes... sizes) {
  Index product = 1;
  if ((__builtin_mul_overflow(product, Index(sizes), &product) || ...) || product >> 56)
    throw std::bad_alloc();
  return product;
}

template <class T>
class Buffer {
 public:
  Buffer() = default;
  Buffer(const Buffer&) = delete;
  ~Buffer() {
    if (block_.data) BlockCache::of_this_thread().give(std::move(block_));
  }

  T* data() const { return reinterpret_cast<T*>(block_.data.get()); }

  // Room for `count` elements, of which the first `keep` survive.
  T* reserve(Index count, Index keep = 0) {
    const size_t bytes = checked_product(std::max<Index>(count, 1), sizeof(T));
    if (bytes > block_.bytes) {
      BlockCache& cache = BlockCache::of_this_thread();
      auto grown = cache.take(keep ? std::max(bytes, block_.bytes * 3 / 2) : bytes);
      if (keep) std::memcpy(grown.data.get(), data(), keep * sizeof(T));
      std::swap(block_, grown);
      cache.give(std::move(grown));
    }
    return data();
  }

  T* zeros(Index count) {
    return static_cast<T*>(std::memset(reserve(count), 0, count * sizeof(T)));
  }

 private:
  BlockCache::Block block_;
};

}  // namespace boxconv
