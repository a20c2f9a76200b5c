// Step 2, differentiate: the mixed difference of the quantized window. Corners that boxes share
// merge by themselves, and the impulses come out sorted by row, plane and column.
#pragma once

#include "boxlets/differentiate/window.h"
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

  Index planes() const { return planes_; }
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
    count = seen_ = 0;
    range = {};
    planes_ = window.phases.size() * channels;
    Index* start = starts_.reserve(checked_product(window.rows, planes_) + 1);
    double* const masses = masses_.zeros(planes_);
    const T* const zeros = zeros_.zeros(window.cols);
    const Index words = ceil_div(window.cols, 64);
    uint64_t* const edges = edges_.zeros(checked_product(planes_, words));
    const Index vectors = order == 2 ? 2 * ceil_div(window.cols, N) : 0;
    V* const above = zero_vectors(above_, checked_product(planes_, vectors));
    if (order != 1) measure_pixels(window, channels);
    if (order == 0) {
      mass = range.nan ? kInfinity : range.largest * window.rows * window.cols;
      return true;
    }
    for (Index r = 0; r < window.rows; ++r) {
      Index plane = 0;
      for (const Phase<T>& phase : window.phases) {
        if (phase.empty() || r < phase.y.begin || r >= phase.y.end + order) {
          start = std::fill_n(start, channels, count);
          plane += channels;
          continue;
        }
        const Index width = phase.x.size(),
                    span = std::min(width + order, window.cols - phase.x.begin);
        // The processor fetches one plane's whole rows ahead by itself.
        const bool streams = channels == 1 && phase.row_pitch == width;
        const Index ahead = phase.in_place && !streams ? phase.row_pitch : 0;
        list_.reserve(count + channels * span + 1, count);
        if (order == 1) corner_pixels_.reserve(seen_ + channels * span, seen_);
        for (Index channel = 0; channel < channels; ++channel, ++plane) {
          *start++ = count;
          auto pixels = [&](Index y) {
            return y >= phase.y.begin && y < phase.y.end ? phase.row(channel, y) : zeros;
          };
          const Row row{width, span, ahead, int32_t(phase.x.begin), int32_t(plane)};
          masses[plane] += order == 1
                               ? once(row, pixels(r), pixels(r - 1), edges + plane * words, part)
                               : twice(row, pixels(r), above + plane * vectors);
        }
      }
      if (seen_ > 512 || count > std::min(limit.binary, limit.any)) measure_corners();
      if (count > (range.binary() ? limit.binary : limit.any)) return false;
    }
    measure_corners();
    *start = count;
    mass = range.nan ? kInfinity : 0;
    for (Index plane = 0; plane < planes_; ++plane)
      mass = std::isnan(masses[plane]) ? kInfinity : std::max(mass, masses[plane]);
    return true;
  }

 private:
  struct Row {
    Index width, span;  // of its pixels, and of its impulses
    Index ahead;        // where to prefetch, or 0
    int32_t first_col, plane;

    Impulse at(Index x, double value) const { return {value, int32_t(first_col + x), plane}; }
  };

  Run between(Index begin, Index end) const {
    return {list_.data() + starts_.data()[begin], list_.data() + starts_.data()[end]};
  }

  void measure_pixels(const Window<T>& window, Index channels) {
    for (const Phase<T>& phase : window.phases)
      for (Index channel = 0; channel < channels && !phase.empty(); ++channel)
        range.include(phase.row(channel, phase.y.begin), phase.x.size(), phase.y.size(),
                      phase.row_pitch);
  }

  // Every value first appears at a corner, so those are enough for the range.
  void measure_corners() {
    if (seen_) range.include(corner_pixels_.data(), std::exchange(seen_, 0));
  }

  // A corner is where the pixels change along both axes. Comparisons find them, as float
  // differences could cancel by rounding. `edges` has a bit for each pixel of the row above that
  // differs from its left neighbour, and gets this row's. Returns the sum of |impulse|.
  BOXCONV_INLINE double once(const Row row, const T* now, const T* above, uint64_t* edges,
                             Part part) {
    double sum = 0;
    Impulse* to = list_.data() + count;
    T* seen = corner_pixels_.data() + seen_;
    auto rise = [&](Index x) {
      return sizeof(T) == 8 ? part.of(now[x]) - part.of(above[x]) : double(now[x]) - above[x];
    };
    auto emit = [&](Index x, double value) {
      sum += std::abs(value);
      if (__builtin_expect(value != 0, 1)) *to++ = row.at(x, value);
    };
    if (now[0] != above[0]) *seen++ = now[0], emit(0, rise(0));
    const Index inner = row.width - 1;
    uint64_t carry = 0;
    for (Index first = 0; first < row.width; first += 64, ++edges) {
      if (row.ahead) prefetch(now, row.ahead + first, 64);
      const uint64_t changed = differing(now, above, first, row.width);
      const uint64_t beside = changed | changed << 1 | std::exchange(carry, changed >> 63);
      if (!beside) continue;
      const uint64_t edge = differing(now + 1, now, first - (first > 0), inner) << (first == 0);
      uint64_t bits = beside & (edge | std::exchange(*edges, edge));
      for (; bits; bits &= bits - 1) {
        const Index x = first + __builtin_ctzll(bits);
        *seen++ = now[x];
        emit(x, rise(x) - rise(x - 1));
      }
    }
    if (row.span > row.width && now[inner] != above[inner]) emit(row.width, -rise(inner));
    seen_ = seen - corner_pixels_.data();
    count = to - list_.data();
    return sum;
  }

  // Bit i says whether a and b differ at first + i. Nothing is read from `end` on.
  static BOXCONV_INLINE uint64_t differing(const T* a, const T* b, Index first, Index end) {
    if (end >= 64) {
      const Index from = std::min(first, end - 64);
      return differing_word(a + from, b + from) >> (first - from);
    }
    uint64_t bits = 0;
    for (Index x = 0; x < end; x += N) {
      const int lanes = lanes_for<T>(end - x);
      bits |= uint64_t(differing_lanes(load_first(a + x, lanes), load_first(b + x, lanes))) << x;
    }
    return bits;
  }

  // For surfaces of degree 1, which are double. `above` holds the last row's differences, once and
  // twice down, and gets this row's.
  double twice(const Row row, const T* pixels, V* above) {
    double sum = 0;
    Impulse* to = list_.data() + count;
    V left[2] = {};
    if (row.ahead) prefetch(pixels, row.ahead, row.width);
    for (Index x = 0; x < row.span; x += N) {
      V mixed = load_padded(pixels, x, row.width);
      for (V& before : left) mixed -= delay<1>(std::exchange(before, mixed), mixed);
      for (int i = 0; i < 2; ++i) mixed -= std::exchange(*above++, mixed);
      unsigned bits = differing_lanes(mixed) & ((1u << lanes_for<T>(row.span - x)) - 1);
      for (; bits; bits &= bits - 1) {
        const int lane = __builtin_ctz(bits);
        sum += std::abs(mixed[lane]);
        *to++ = row.at(x + lane, mixed[lane]);
      }
    }
    count = to - list_.data();
    return sum;
  }

  Index planes_ = 0;
  Buffer<Impulse> list_;
  Buffer<Index> starts_;
  Buffer<double> masses_;
  Buffer<T> zeros_, corner_pixels_, above_;
  Index seen_ = 0;  // corner pixels that are not yet in the range
  Buffer<uint64_t> edges_;
};

}  // namespace boxconv::BOXCONV_ISA
