// Step 2, differentiate: the mixed difference of the quantized window. Corners that boxes share
// merge by themselves, and the impulses come out sorted by row, plane and column.
#pragma once

#include <array>

#include "differentiate/window.h"
#include "shared/range.h"

namespace boxconv::BOXCONV_ISA {

struct Impulse {
  double value;
  int32_t col;
  int32_t plane;  // phase * channels + channel
};

struct Run {
  const Impulse *first, *last;

  const Impulse* begin() const { return first; }
  const Impulse* end() const { return last; }
  Index size() const { return last - first; }
};

// A number, or one of the two pieces that it falls into when it is rounded to a multiple of `grid`.
struct Part {
  enum Kind { whole, high, low } kind = whole;
  double grid = 0;

  double of(double value) const {
    if (kind == whole) return value;
    const double shifter = grid * 0x1.8p52, rounded = (value + shifter) - shifter;
    return kind == high ? rounded : value - rounded;
  }
};

// How many impulses are worth finding.
struct Limit {
  double any = kInfinity, binary = kInfinity;
};

// The window counts as zero outside itself, so every tile integrates from zero.
template <class T>
class Impulses {
  using V = Vec<T>;
  static constexpr int N = kLanes<T>;

 public:
  Index count = 0;
  Range range;      // of the pixels
  double mass = 0;  // the largest sum of |impulse| in a plane; infinite if a pixel is not finite

  Run in_rows(Index begin, Index end) const { return between(begin * planes_, end * planes_); }
  Run in_row(Index r, Index plane) const {
    return between(r * planes_ + plane, r * planes_ + plane + 1);
  }

  // Calls visit(plane, run) for the planes that have an impulse in row r.
  template <class Visit>
  BOXCONV_INLINE void for_each_run(Index r, Visit&& visit) const {
    for (Run rest = in_rows(r, r + 1); rest.size() > 0;) {
      const Run run = in_row(r, rest.first->plane);
      visit(run.first->plane, run);
      rest.first = run.last;
    }
  }

  // At order 0 the pixels stand for themselves, and are only measured. Stops, and returns false,
  // once the limit is passed.
  bool differentiate(const Window<T>& window, Index channels, int order, Limit limit = {},
                     Part part = {}) {
    count = 0;
    range = {};
    planes_ = window.phases.size() * channels;
    Index* start = starts_.reserve(checked_product(window.rows, planes_) + 1);
    double* const masses = masses_.zeros(planes_);
    const T* const zeros = zeros_.zeros(window.cols);
    for (Index r = 0; r < window.rows; ++r) {
      Index plane = 0;
      for (const Phase<T>& phase : window.phases) {
        const bool busy = !phase.empty() && r >= phase.y.begin && r < phase.y.end + order;
        const Index width = phase.x.size(),
                    span = std::min(width + order, window.cols - phase.x.begin);
        // The processor fetches one plane's whole rows ahead by itself.
        const bool streams = channels == 1 && phase.row_pitch == width;
        if (busy && order) list_.reserve(count + channels * span + 1, count);
        seen_ = corner_pixels_.reserve(order == 1 ? channels * span : 0);
        for (Index channel = 0; channel < channels; ++channel, ++plane) {
          *start++ = count;
          if (!busy) continue;
          auto pixels = [&](Index y) {
            return y >= phase.y.begin && y < phase.y.end ? phase.row(channel, y) : zeros;
          };
          const Row row{width, span, int32_t(phase.x.begin), int32_t(plane)};
          if (phase.in_place && !streams) prefetch(pixels(r), phase.row_pitch, width);
          if (order != 1) range.include(pixels(r), width);
          if (order == 0) masses[plane] += width * range.largest;
          if (order == 1) masses[plane] += once(row, pixels(r), pixels(r - 1), part);
          if (order == 2) masses[plane] += twice(row, {pixels(r), pixels(r - 1), pixels(r - 2)});
        }
        if (const Index found = seen_ - corner_pixels_.data())
          range.include(corner_pixels_.data(), found);
      }
      if (count > (range.binary() ? limit.binary : limit.any)) return false;
    }
    *start = count;
    mass = range.nan ? kInfinity : 0;
    for (Index plane = 0; plane < planes_; ++plane)
      mass = std::isnan(masses[plane]) ? kInfinity : std::max(mass, masses[plane]);
    return true;
  }

 private:
  struct Row {
    Index width, span;  // of its pixels, and of its impulses
    int32_t first_col, plane;

    Impulse at(Index x, double value) const { return {value, int32_t(first_col + x), plane}; }
  };

  Run between(Index begin, Index end) const {
    return {list_.data() + starts_.data()[begin], list_.data() + starts_.data()[end]};
  }

  // Comparisons find the corners, as float differences could cancel by rounding. Every value first
  // appears at a corner, so those are enough for the range. Returns the sum of |impulse|.
  BOXCONV_INLINE double once(const Row row, const T* now, const T* above, Part part) {
    double sum = 0;
    for (Index first = 0; first < row.span; first += 64) {
      uint64_t bits = corners(row, now, above, first);
      if (!bits) continue;
      Impulse* to = list_.data() + count;
      T* seen = seen_;
      for (; bits; bits &= bits - 1) {
        const Index x = first + __builtin_ctzll(bits);
        double a = 0, b = 0, c = 0, d = 0;
        if (x < row.width) a = *seen++ = now[x], c = above[x];
        if (x > 0) b = now[x - 1], d = above[x - 1];
        if (sizeof(T) == 8) a = part.of(a), b = part.of(b), c = part.of(c), d = part.of(d);
        const double value = (a - b) - (c - d);
        sum += std::abs(value);
        *to = row.at(x, value);
        to += value != 0;
      }
      seen_ = seen;
      count = to - list_.data();
    }
    return sum;
  }

  // A bit for each of 64 columns from `first` on, set where the pixels change along both axes.
  static BOXCONV_INLINE uint64_t corners(const Row& row, const T* now, const T* above,
                                         Index first) {
    const bool whole = first + 64 <= row.width;
    // Flat inputs mostly repeat the row above, which takes far less work to see.
    if (whole && same_bits<64>(now + first, above + first) &&
        (first == 0 || now[first - 1] == above[first - 1]))
      return 0;
    uint64_t bits = 0;
    auto step = [&](int i, V a, V c, bool leftmost) __attribute__((always_inline)) {
      const V b = leftmost ? delay<1>(V{}, a)
                  : whole  ? load(now + first + i - 1)
                           : load_padded(now, first + i - 1, row.width);
      const V d = leftmost ? delay<1>(V{}, c)
                  : whole  ? load(above + first + i - 1)
                           : load_padded(above, first + i - 1, row.width);
      bits |= uint64_t(true_lanes<T>(((a != b) | (c != d)) & ((a != c) | (b != d)))) << i;
    };
    if (whole) {
      _Pragma("GCC unroll 8")
      for (int i = 0; i < 64; i += N)
        step(i, load(now + first + i), load(above + first + i), i == 0 && first == 0);
      return bits;
    }
    const Index columns = std::min<Index>(row.span - first, 64);
    for (int i = 0; i < columns; i += N)
      step(i, load_padded(now, first + i, row.width), load_padded(above, first + i, row.width),
           first + i == 0);
    return bits & ~uint64_t(0) >> (64 - columns);
  }

  // For surfaces of degree 1, which are double.
  double twice(const Row& row, std::array<const T*, 3> pixels) {
    double sum = 0;
    V left[3][2] = {};
    for (Index x = 0; x < row.span; x += N) {
      V along[3];
      for (int i = 0; i < 3; ++i) {
        V v = load_padded(pixels[i], x, row.width);
        for (V& before : left[i]) v -= delay<1>(std::exchange(before, v), v);
        along[i] = v;
      }
      const V mixed = (along[0] - along[1]) - (along[1] - along[2]);
      unsigned bits = differing_lanes(mixed) & ((1u << lanes_for<T>(row.span - x)) - 1);
      for (; bits; bits &= bits - 1) {
        const int lane = __builtin_ctz(bits);
        sum += std::abs(mixed[lane]);
        list_.data()[count++] = row.at(x + lane, mixed[lane]);
      }
    }
    return sum;
  }

  Index planes_ = 0;
  Buffer<Impulse> list_;
  Buffer<Index> starts_;
  Buffer<double> masses_;
  Buffer<T> zeros_, corner_pixels_;
  T* seen_ = nullptr;  // the end of this row's corner_pixels_
};

}  // namespace boxconv::BOXCONV_ISA
