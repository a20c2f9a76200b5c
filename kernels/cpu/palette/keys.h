// A window's words as a key, and the hash table that numbers keys.
#pragma once

#include <random>
#include <vector>

#include "palette/rows.h"

namespace boxconv::BOXCONV_ISA {

BOXCONV_INLINE bool same_words(const Id* a, const Id* b, Index count) {
  constexpr int N = kLanes<Id>;
  if (count < N) {
    for (Index i = 0; i < count; ++i)
      if (a[i] != b[i]) return false;
    return true;
  }
  for (Index i = 0; i + N < count; i += N)
    if (!same_bits<N>(a + i, b + i)) return false;
  return same_bits<N>(a + count - N, b + count - N);
}

// Reads and hashes keys. The hash is multilinear with factors drawn in each process, so no input
// collides by its pattern. Ids follow first appearance, and so do not depend on the draw.
class KeyReader {
 public:
  explicit KeyReader(const palette::Windows& windows) : w_(windows) {
    static const uint64_t seed = std::random_device()();
    const auto& stride = w_.words.stride;
    for (Index i = 0; i < w_.y.taps; ++i)
      for (Index j = 0; j < w_.x.taps; ++j)
        for (Index c = 0; c < w_.words.size[1]; ++c)
          taps_.push_back(
              {i * w_.y.dilation * stride[2] + j * w_.x.dilation * stride[3] + c * stride[1],
               mix_bits(seed + 0x9e3779b97f4a7c15 * (taps_.size() + 1))});
  }

  BOXCONV_INLINE uint32_t read(Index n, Index y, Index x, Id* __restrict key) const {
    uint64_t sum = 0;
    if (inside(w_.y, y, w_.words.size[2]) && inside(w_.x, x, w_.words.size[3])) {
      const Id* corner = w_.words.at(n, 0, w_.y.input(y, 0), w_.x.input(x, 0));
      for (const Tap& tap : taps_) sum += tap.factor * uint32_t(*key++ = corner[tap.offset]);
    } else {
      read_at_border(n, y, x, key);
      for (const Tap& tap : taps_) sum += tap.factor * uint32_t(*key++);
    }
    return mix_bits(sum) >> 32;
  }

 private:
  struct Tap {
    Index offset;
    uint64_t factor;
  };

  static bool inside(const palette::Slide& slide, Index output, Index size) {
    return slide.input(output, 0) >= 0 && slide.input(output, slide.taps - 1) < size;
  }

  void read_at_border(Index n, Index y, Index x, Id* key) const {
    for (Index i = 0; i < w_.y.taps; ++i)
      for (Index j = 0; j < w_.x.taps; ++j) {
        const Index row = w_.y.input(y, i), col = w_.x.input(x, j);
        const bool real = row >= 0 && row < w_.words.size[2] && col >= 0 && col < w_.words.size[3];
        for (Index c = 0; c < w_.words.size[1]; ++c)
          *key++ = real ? *w_.words.at(n, c, row, col) : palette::kPadding;
      }
  }

  const palette::Windows w_;
  std::vector<Tap> taps_;
};

// Numbers keys in the order of their arrival. A hash only finds candidates.
class KeyTable {
 public:
  explicit KeyTable(Index key_size) : key_size_(key_size), slots_(Index(1) << (32 - shift_)) {}

  Index size() const { return hashes_.size(); }
  const Id* key(Index id) const { return keys_.data() + id * key_size_; }
  uint32_t hash(Index id) const { return hashes_[id]; }

  void prefetch(uint32_t hash) const { __builtin_prefetch(&slots_[hash >> shift_]); }

  // -1 if the key is not there.
  BOXCONV_INLINE Id find(const Id* wanted, uint32_t hash) const {
    return slots_[slot_of(wanted, hash)].id;
  }

  BOXCONV_INLINE Id find_or_add(const Id* wanted, uint32_t hash) {
    Slot& slot = slots_[slot_of(wanted, hash)];
    if (slot.id >= 0) return slot.id;
    slot = {hash, Id(size())};
    keys_.insert(keys_.end(), wanted, wanted + key_size_);
    hashes_.push_back(hash);
    if (2 * hashes_.size() > slots_.size()) grow();
    return size() - 1;
  }

 private:
  struct Slot {
    uint32_t hash = 0;
    Id id = -1;
  };

  BOXCONV_INLINE size_t slot_of(const Id* wanted, uint32_t hash) const {
    for (size_t i = hash >> shift_;; i = (i + 1) & (slots_.size() - 1)) {
      const Slot slot = slots_[i];
      if (slot.id < 0 || (slot.hash == hash && same_words(key(slot.id), wanted, key_size_)))
        return i;
    }
  }

  void grow() {
    shift_ -= 2;
    std::vector<Slot> grown(4 * slots_.size());
    for (const Slot slot : slots_) {
      if (slot.id < 0) continue;
      size_t i = slot.hash >> shift_;
      while (grown[i].id >= 0) i = (i + 1) & (grown.size() - 1);
      grown[i] = slot;
    }
    slots_.swap(grown);
  }

  Index key_size_;
  int shift_ = 22;  // even, so that growth ends at 2^32 slots
  std::vector<Slot> slots_;
  std::vector<Id> keys_;
  std::vector<uint32_t> hashes_;
};

}  // namespace boxconv::BOXCONV_ISA
