// Room for large buffers that come and go. The system's allocator hands freed ones back to the
// kernel, and faulting their pages in again costs more than a thin layer does.
#pragma once

#include <array>
#include <functional>
#include <list>
#include <map>
#include <new>
#include <utility>

#include "shared/pages.h"

namespace boxconv {

// First fit, in a few large chunks. It has no lock: Python's keeps its callers apart.
class Arena {
 public:
  Arena() = default;
  Arena(const Arena&) = delete;

  char* take(size_t bytes) {
    bytes = rounded(bytes, kAlignment);
    for (Chunk& chunk : chunks_)
      if (char* const found = chunk.take(bytes)) return found;
    chunks_.remove_if([](const Chunk& chunk) { return chunk.is_free(); });
    return chunks_.emplace_back(chunk_size(bytes)).take(bytes);
  }

  void give(char* data, size_t bytes) {
    for (Chunk& chunk : chunks_)
      if (chunk.holds(data)) return chunk.give(data, rounded(bytes, kAlignment));
  }

  // At the end of a call. Only the room that two of the latest calls needed is kept, so one large
  // call leaves nothing behind, and a model that is called again and again finds its pages.
  void trim() {
    chunks_.remove_if([](Chunk& chunk) { return !chunk.trim() && chunk.is_free(); });
  }

  size_t bytes() const {
    size_t total = 0;
    for (const Chunk& chunk : chunks_) total += chunk.size;
    return total;
  }

 private:
  static constexpr size_t kRememberedCalls = 32;

  static size_t rounded(size_t bytes, size_t unit) { return (bytes + unit - 1) / unit * unit; }

#ifdef BOXCONV_SANITIZE
  static constexpr size_t kAlignment = 1;  // neighbours and slack would hide overruns
  static size_t chunk_size(size_t bytes) { return bytes; }
#else
  static constexpr size_t kAlignment = 64;
  // The slack lets the next call's tables be somewhat larger. Untouched pages take no memory.
  static size_t chunk_size(size_t bytes) {
    return rounded(std::max(bytes + bytes / 4, 16 * kHugePage), kHugePage);
  }
#endif

  struct Chunk {
    explicit Chunk(size_t bytes)
        : size(bytes),
          data(static_cast<char*>(::operator new(bytes, std::align_val_t(kHugePage)))) {
      prefer_huge_pages(data, size);
      gaps[data] = size;
    }
    Chunk(const Chunk&) = delete;
    ~Chunk() { ::operator delete(data, std::align_val_t(kHugePage)); }

    bool holds(const char* p) const {
      return std::less_equal<>()(data, p) && std::less<>()(p, data + size);
    }
    bool is_free() const { return gaps.size() == 1 && gaps.begin()->second == size; }

    char* take(size_t bytes) {
      for (const auto [start, length] : gaps) {
        if (length < bytes) continue;
        gaps.erase(start);
        if (length > bytes) gaps[start + bytes] = length - bytes;
        reaches[0] = std::max<size_t>(reaches[0], start + bytes - data);
        return start;
      }
      return nullptr;
    }

    void give(char* start, size_t bytes) {
      auto next = gaps.lower_bound(start);
      if (next != gaps.end() && next->first == start + bytes) {
        bytes += next->second;
        next = gaps.erase(next);
      }
      const auto before = next == gaps.begin() ? gaps.end() : std::prev(next);
      if (before != gaps.end() && before->first + before->second == start) before->second += bytes;
      else gaps[start] = bytes;
    }

    // Releases the free pages past the second furthest reach. False if no recent call came here.
    bool trim() {
      auto sorted = reaches;
      std::nth_element(sorted.begin(), sorted.begin() + 1, sorted.end(), std::greater<>());
      for (const auto [start, length] : gaps) {
        char* const first = std::max(start, data + sorted[1]);
        if (first < start + length) release_pages(first, start + length - first);
      }
      std::copy_backward(reaches.begin(), reaches.end() - 1, reaches.end());
      reaches[0] = 0;
      return sorted[0] > 0;
    }

    const size_t size;
    char* const data;
    std::map<char*, size_t> gaps;                    // the free stretches, by their starts
    std::array<size_t, kRememberedCalls> reaches{};  // how far each took room, from this call back
  };

  std::list<Chunk> chunks_;
};

}  // namespace boxconv
