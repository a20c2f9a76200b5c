// Which outputs of a tile have a non-zero pixel in their window. The others are set to the bias
// exactly, whatever the running sums have drifted to.
#pragma once

#include "differentiate/window.h"

namespace boxconv::BOXCONV_ISA {

class Support {
 public:
  // Bit x of the row is for output x.
  const uint64_t* row(Index y) const { return outputs_.data() + y * words_; }

  Index pitch() const { return words_; }

  void reset(Index window_rows, Index window_cols) {
    words_ = ceil_div(window_cols, 64) + 2;
    size_ = window_rows * words_;
    outputs_.zeros(size_ + kLanes<float> * words_);  // a band of rows is read whole
  }

  // Clears the bitmap of a phase's non-zero pixels. Each row is to be filled from its first
  // column inside the image, which gets a word boundary.
  void begin_phase(const Extent& x) {
    lead_ = ceil_div(x.begin, 64);
    pixels_.zeros(size_ + words_ + 1);
  }
  uint64_t* pixel_row(Index y) const { return pixels_.data() + y * words_ + lead_; }

  // Spreads the phase's pixels over the outputs that see them, doubling the reach at each pass.
  void end_phase(const Extent& x, Index taps_y, Index taps_x) {
    uint64_t* pixels = pixels_.data();
    for (Index reach = 1; reach < taps_x; reach *= 2)
      include(pixels, pixels, std::min(reach, taps_x - reach), size_);
    for (Index reach = 1; reach < taps_y; reach *= 2) {
      const Index skip = std::min(reach, taps_y - reach) * words_;
      include(pixels, pixels + skip, 0, size_ - skip);
    }
    include(outputs_.data(), pixels, 64 * lead_ - x.begin, size_);
  }

 private:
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

  Index words_ = 0, size_ = 0, lead_ = 0;
  Buffer<uint64_t> pixels_, outputs_;
};

}  // namespace boxconv::BOXCONV_ISA
