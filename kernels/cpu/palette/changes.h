// Which windows of a row differ from the one above, and from the one to the left. On a flat map
// few differ from both, and only those are hashed.
#pragma once

#include "palette/keys.h"
#include "shared/buffer.h"

namespace boxconv::BOXCONV_ISA {

inline bool same_pixel(const Array<const Id>& words, const Id* a, const Id* b) {
  if (words.stride[1] == 1) return same_words(a, b, words.size[1]);
  for (Index c = 0; c < words.size[1]; ++c)
    if (a[c * words.stride[1]] != b[c * words.stride[1]]) return false;
  return true;
}

// How many windows away the neighbours are. After upsampling, or in a dither, a flat area is a
// repeating pattern. This decides only the speed.
struct Period {
  Index y, x;

  explicit Period(const palette::Windows& w)
      : y(along(w, 2, w.y.stride)), x(along(w, 3, w.x.stride)) {}

 private:
  static Index along(const palette::Windows& w, int axis, Index stride) {
    constexpr int kSamples = 48;
    Index best = 1, most = 0;
    for (const Index period : {1, 2, 3, 4, 6, 8, 12, 16}) {
      const Index back = period * stride;
      if (2 * back > w.words.size[axis] || 4 * most > 3 * kSamples) break;
      Index equal = 0;
      for (int i = 0; i < kSamples; ++i) {
        auto pick = [&](double ratio, int d) {
          const Index first = d == axis ? back : 0;
          return first + spread_evenly(i, ratio, w.words.size[d] - first);
        };
        const Id* pixel =
            w.words.at(pick(0.8191725134, 0), 0, pick(0.6710436067, 2), pick(0.5497004779, 3));
        equal += same_pixel(w.words, pixel, pixel - back * w.words.stride[axis]);
      }
      if (period == 1 || equal > most + kSamples / 6) best = period, most = equal;
    }
    return best;
  }
};

// A clear bit promises equality. A set bit promises nothing.
class Changes {
 public:
  Changes(const palette::Windows& windows, Period period)
      : w_(windows),
        period_(period),
        height_(w_.words.size[2]),
        width_(w_.words.size[3]),
        words_(ceil_div(w_.x.outputs, 64)),
        spread_words_(ceil_div((w_.x.outputs - 1) * w_.x.stride + 1, 64)),
        lead_(ceil_div(w_.x.pad, 64)),
        pixel_words_(lead_ + 3 +
                     std::max(ceil_div(width_ + period.x * w_.x.stride, 64),
                              spread_words_ + ceil_div(w_.x.taps * w_.x.dilation, 64))),
        cached_rows_(std::min((w_.y.taps - 1) * w_.y.dilation + 1, height_), -1) {
    cache_.reserve(checked_product(cached_rows_.size(), 2, words_));
  }

  // Bit x is for window x of the row that was last compared.
  uint64_t* above() const { return bits_.data(); }
  uint64_t* left() const { return bits_.data() + words_; }

  void compare(Index n, Index y, bool first_row) {
    uint64_t* const bits = bits_.zeros(2 * words_);
    for (Index i = 0; i < w_.y.taps; ++i) {
      const Index row = w_.y.input(y, i);
      first_row |= is_real(row) != is_real(row - period_.y * w_.y.stride);
      if (!is_real(row)) continue;
      const uint64_t* changes = of_input_row(n, row);
      for (Index k = 0; k < 2 * words_; ++k) bits[k] |= changes[k];
    }
    if (first_row) std::fill_n(above(), words_, ~uint64_t(0));
    left()[0] |= (1 << period_.x) - 1;
  }

 private:
  bool is_real(Index row) const { return row >= 0 && row < height_; }

  const uint64_t* of_input_row(Index n, Index row) {
    const Index slot = row % cached_rows_.size();
    uint64_t* const changes = cache_.data() + slot * 2 * words_;
    if (std::exchange(cached_rows_[slot], n * height_ + row) == n * height_ + row) return changes;
    const Id* pixels = w_.words.at(n, 0, row, 0);
    const Index step = period_.x * w_.x.stride;

    uint64_t* bits = pixels_.zeros(2 * pixel_words_) + lead_;
    if (is_real(row - period_.y * w_.y.stride))
      mark(pixels, period_.y * w_.y.stride * w_.words.stride[2], 0, bits);
    mark(pixels, step * w_.words.stride[3], step, bits + pixel_words_);
    for (Index i = 0; i < std::min(step, width_); ++i)  // a pixel against padding
      for (const Index x : {i, width_ + step - 1 - i})
        bits[pixel_words_ + x / 64] |= uint64_t(1) << x % 64;

    spread(pixels_.data(), changes);
    spread(pixels_.data() + pixel_words_, changes + words_);
    return changes;
  }

  // Marks the pixels from column `first` on that differ from the one `back` words before them.
  void mark(const Id* pixels, Index back, Index first, uint64_t* bits) const {
    constexpr int N = kLanes<Id>;
    const Array<const Id>& words = w_.words;
    if (words.stride[3] != 1 || width_ - first < N) {
      for (Index x = first; x < width_; ++x) {
        const Id* pixel = pixels + x * words.stride[3];
        bits[x / 64] |= uint64_t(!same_pixel(words, pixel, pixel - back)) << x % 64;
      }
      return;
    }
    for (Index c = 0; c < words.size[1]; ++c, pixels += words.stride[1]) {
      auto differing = [&](Index x) __attribute__((always_inline)) -> uint64_t {
        return differing_lanes(Vec<float>(load(pixels + x) != load(pixels + x - back)));
      };
      for (Index x = first; x < width_;) {
        if (x % 64 == 0 && x + 64 <= width_) {
          if (!same_bits<64>(pixels + x, pixels + x - back)) {
            uint64_t word = 0;
            BOXCONV_UNROLL
            for (int i = 0; i < 64; i += N) word |= differing(x + i) << i;
            bits[x / 64] |= word;
          }
          x += 64;
        } else {
          const Index start = std::min(x, width_ - N);
          bits[x / 64] |= differing(start) >> (x - start) << x % 64;
          x = (x / N + 1) * N;
        }
      }
    }
  }

  // From pixels to the windows that hold them.
  void spread(const uint64_t* pixels, uint64_t* windows) {
    const Index step = w_.x.stride;
    uint64_t* const any = step == 1 ? windows : unstrided_.reserve(spread_words_);
    std::fill_n(any, spread_words_, 0);
    for (Index j = 0; j < w_.x.taps; ++j) {
      const Index shift = 64 * lead_ + w_.x.input(0, j), bits = shift % 64;
      const uint64_t* from = pixels + shift / 64;
      for (Index k = 0; k < spread_words_; ++k)
        any[k] |= from[k] >> bits | from[k + 1] << 1 << (63 - bits);
    }
    if (step == 1) return;
    std::fill_n(windows, words_, 0);
    for (Index k = 0; k < spread_words_; ++k) {
      if (!any[k]) continue;
      const Index end = std::min(ceil_div(64 * (k + 1), step), w_.x.outputs);
      for (Index x = ceil_div(64 * k, step); x < end; ++x)
        windows[x >> 6] |= (any[k] >> (x * step & 63) & 1) << (x & 63);
    }
  }

  const palette::Windows w_;
  const Period period_;
  const Index height_, width_, words_, spread_words_, lead_, pixel_words_;
  std::vector<Index> cached_rows_;
  Buffer<uint64_t> bits_, cache_, pixels_, unstrided_;
};

}  // namespace boxconv::BOXCONV_ISA
