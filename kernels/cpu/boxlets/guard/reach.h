// Which outputs of a tile have a pixel above some level in their window.
#pragma once

#include "boxlets/differentiate/window.h"

namespace boxconv::BOXCONV_ISA {

class Reach {
 public:
  // Bit x of the row is for output x.
  const uint64_t* row(Index y) const { return outputs_.data() + y * words_; }

  // Whether row r of the window has such a pixel under the outputs of column x.
  bool in_row(Index r, Index x) const { return across_.data()[r * words_ + x / 64] >> x % 64 & 1; }

  // NaN is above every level.
  template <class T>
  void find(const Window<T>& window, Index channels, T level) {
    words_ = ceil_div(window.cols, 64) + 2;
    const Index size = window.rows * words_;
    outputs_.zeros(size);
    across_.zeros(size);
    for (const Phase<T>& phase : window.phases) {
      if (phase.empty()) continue;
      // The first column inside the image gets a word boundary.
      const Index lead = ceil_div(phase.x.begin, 64), shift = 64 * lead - phase.x.begin;
      uint64_t* const pixels = pixels_.zeros(size + words_ + 1);
      for (Index channel = 0; channel < channels; ++channel)
        for (Index r = phase.y.begin; r < phase.y.end; ++r)
          mark(phase.row(channel, r), phase.x.size(), level, pixels + r * words_ + lead);
      // Each pass doubles the reach.
      for (Index reach = 1; reach < phase.taps_x; reach *= 2)
        include(pixels, pixels, std::min(reach, phase.taps_x - reach), size);
      include(across_.data(), pixels, shift, size);
      for (Index reach = 1; reach < phase.taps_y; reach *= 2) {
        const Index skip = std::min(reach, phase.taps_y - reach) * words_;
        include(pixels, pixels + skip, 0, size - skip);
      }
      include(outputs_.data(), pixels, shift, size);
    }
  }

 private:
  template <class T>
  static void mark(const T* pixels, Index width, T level, uint64_t* bits) {
    for (Index x = 0; x < width; x += 64) {
      uint64_t word = 0;
      BOXCONV_UNROLL
      for (int i = 0; i < 64; i += kLanes<T>) {
        const Vec<T> v = vabs(load_padded(pixels, x + i, width));
        word |= uint64_t(differing_lanes(vmin(v, splat(level)), v)) << i;
      }
      bits[x / 64] |= word;
    }
  }

  // to |= from >> shift, as long numbers. What a row takes from the next lies past its outputs.
  static void include(uint64_t* to, const uint64_t* from, Index shift, Index words) {
    constexpr int N = kLanes<uint64_t>;
    from += shift / 64;
    const int bits = shift % 64;
    Index i = 0;
    for (; i + N <= words; i += N)
      store(to + i, load(to + i) | load(from + i) >> bits | load(from + i + 1) << 1 << (63 - bits));
    for (; i < words; ++i) to[i] |= from[i] >> bits | from[i + 1] << 1 << (63 - bits);
  }

  Index words_ = 0;
  Buffer<uint64_t> pixels_, across_, outputs_;
};

}  // namespace boxconv::BOXCONV_ISA
