// Moves a block of samples between a tensor and a packed form, in which each pixel is one vector
// and each lane holds another sample. A map may be cut into bands of rows, which then take a lane
// each: that fills the lanes of a small batch, and keeps a larger map within the cache.
#pragma once

#include "shared/simd.h"

namespace boxconv::BOXCONV_ISA {

// The offsets of a grid's points, in reading order.
inline std::vector<Index> grid(Index rows, Index cols, Index row_step, Index col_step,
                               Index first = 0) {
  std::vector<Index> places(rows * cols);
  for (Index i = 0; i < rows; ++i)
    for (Index j = 0; j < cols; ++j) places[i * cols + j] = first + i * row_step + j * col_step;
  return places;
}

// The samples of one block, and how each is cut.
struct SampleBlock {
  Index first, samples, bands;
};

// For a tensor that is contiguous or channels_last. Positions count pixels in reading order.
template <class T>
class Packing {
  using V = Vec<T>;
  static constexpr int N = kLanes<T>;

 public:
  // Band b starts at position origin + b * band_step, which may lie in the padding. `places` has
  // the offset in a packed plane of each position that one call moves.
  Packing(const Array<const T>& tensor, Index origin, Index band_step,
          const std::vector<Index>& places, Index plane_pitch)
      : sample_step_(tensor.stride[0]),
        origin_(origin),
        band_step_(band_step),
        plane_pitch_(plane_pitch),
        area_(tensor.size[2] * tensor.size[3]),
        interleaved_(is_contiguous(tensor) ? 1 : tensor.size[1]),
        runs_(tensor.size[1] / interleaved_) {
    places_.resize(places.size() * interleaved_);
    for (size_t p = 0; p < places.size(); ++p)
      for (Index c = 0; c < interleaved_; ++c)
        places_[p * interleaved_ + c] = places[p] + c * plane_pitch;
  }

  // Each of these moves `count` positions of every band, from its position `first` on.
  void pack(const T* tensor, SampleBlock block, Index first, Index count, V* packed) const {
    walk(block, first, count, [&](auto lanes, Index run, Index at) BOXCONV_INLINED {
      V vectors[N];
      BOXCONV_UNROLL
      for (int i = 0; i < N; ++i) vectors[i] = lanes.read(tensor + run * area_, i, at);
      transpose(vectors);
      V* const plane = packed + run * plane_pitch_;
      const Index* const places = &places_[at];
      BOXCONV_UNROLL
      for (int i = 0; i < N; ++i)
        if (i < lanes.size) plane[places[i]] = vectors[i];
    });
  }

  template <bool Adding>
  void unpack(const V* packed, SampleBlock block, Index first, Index count, T* tensor) const {
    walk(block, first, count, [&](auto lanes, Index run, Index at) BOXCONV_INLINED {
      V vectors[N];
      const V* const plane = packed + run * plane_pitch_;
      const Index* const places = &places_[at];
      BOXCONV_UNROLL
      for (int i = 0; i < N; ++i) vectors[i] = i < lanes.size ? plane[places[i]] : V{};
      transpose(vectors);
      T* const to = tensor + run * area_;
      BOXCONV_UNROLL
      for (int i = 0; i < N; ++i)
        lanes.write(to, i, at, Adding ? vectors[i] + lanes.read(to, i, at) : vectors[i]);
    });
  }

 private:
  // Element `at` of lane i lies at start[i] + at. Here every lane has a whole vector from there on.
  struct WholeLanes {
    static constexpr int size = N;
    const Index* start;
    Index ahead;  // to what the lane touches soon. The hardware cannot follow so many short runs.

    BOXCONV_INLINE V read(const T* run, int i, Index at) const {
      prefetch(run + (start[i] + at), ahead);
      return load(run + (start[i] + at));
    }
    BOXCONV_INLINE void write(T* run, int i, Index at, V value) const {
      prefetch(run + (start[i] + at), ahead);
      store(run + (start[i] + at), value);
    }
  };

  // Here an element exists only if begin[i] <= at < end[i], and no lane has over `size` left.
  struct RaggedLanes {
    const Index *start, *begin, *end;
    int size;

    BOXCONV_INLINE V read(const T* run, int i, Index at) const {
      if (at >= end[i] || at + N <= begin[i]) return V{};
      if (at >= begin[i]) return load_first(run + (start[i] + at), lanes_for<T>(end[i] - at));
      T values[N] = {};
      std::copy(run + (start[i] + begin[i]), run + (start[i] + std::min(at + N, end[i])),
                values + (begin[i] - at));
      return load(values);
    }
    BOXCONV_INLINE void write(T* run, int i, Index at, V value) const {
      if (at >= end[i] || at + N <= begin[i]) return;
      if (at >= begin[i])
        return store_first(run + (start[i] + at), value, lanes_for<T>(end[i] - at));
      T values[N];
      store(values, value);
      std::copy(values + (begin[i] - at), values + lanes_for<T>(end[i] - at),
                run + (start[i] + begin[i]));
    }
  };

  // A run is what lies in a row in memory: one channel's pixels, or all of them if channels_last.
  // Elements that no lane has, as the padding above whole maps, are passed over.
  template <class Body>
  BOXCONV_INLINE void walk(SampleBlock block, Index first, Index count, Body&& body) const {
    Index start[N] = {}, begin[N] = {}, end[N] = {};
    const Index used = block.samples * block.bands;
    for (Index i = 0; i < used; ++i) {
      const Index position = origin_ + i % block.bands * band_step_ + first;
      start[i] = (block.first + i / block.bands) * sample_step_ + position * interleaved_;
      begin[i] = std::clamp<Index>(-position, 0, count) * interleaved_;
      end[i] = std::clamp<Index>(area_ - position, 0, count) * interleaved_;
    }
    const auto [any_from, all_from] = std::minmax_element(begin, begin + used);
    const auto [all_until, any_until] = std::minmax_element(end, end + N);
    const WholeLanes whole{start, runs_ > 1 ? area_ : 4 * N};
    for (Index run = 0; run < runs_; ++run)
      for (Index at = *any_from; at < *any_until; at += N) {
        if (at >= *all_from && at + N <= *all_until) body(whole, run, at);
        else body(RaggedLanes{start, begin, end, lanes_for<T>(*any_until - at)}, run, at);
      }
  }

  Index sample_step_, origin_, band_step_, plane_pitch_, area_, interleaved_, runs_;
  std::vector<Index> places_;
};

}  // namespace boxconv::BOXCONV_ISA
