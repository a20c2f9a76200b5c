// Step 2, differentiate: the mixed difference of the quantized window. Corners that boxes share
// merge by themselves, and the impulses come out sorted.
#pragma once

#include <cmath>
#include <functional>

#include "differentiate/support.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
struct Run {
  const T* values;
  const int32_t* positions;  // row * pitch + column
  Index count;
};

// The window counts as zero outside itself, so every tile integrates from zero.
template <class T>
class Impulses {
  using V = Vec<T>;
  static constexpr int N = kLanes<T>;

 public:
  Index count = 0, pitch = 0;
  T lowest = 0, highest = 0;  // of the pixels, NaN aside
  std::vector<Index> planes;  // those with an impulse, as phase * channels + channel
  Support support;

  T magnitude() const { return std::max(-lowest, highest); }

  Run<T> all() const { return {values_.data(), positions_.data(), count}; }

  // The impulses of one plane in rows [begin, end).
  Run<T> in_rows(Index plane, Index begin, Index end) const {
    const Index* starts = starts_.data() + plane * (rows_ + 1);
    return {values_.data() + starts[begin], positions_.data() + starts[begin],
            starts[end] - starts[begin]};
  }

  // `closed` includes the impulses just right of the window, which bring each row back to zero.
  // Order 0 finds no impulses, only the range and the support.
  void differentiate(const Window<T>& window, Index channels, int order, Index row_pitch,
                     bool closed) {
    count = 0;
    pitch = row_pitch;
    rows_ = window.rows;
    planes.clear();
    starts_.reserve(checked_product(window.phases.size(), channels, rows_ + 1));
    support.reset(window.rows, window.cols);
    low_ = high_ = V{};
    for (size_t p = 0; p < window.phases.size(); ++p) {
      const Phase<T>& phase = window.phases[p];
      if (phase.empty()) continue;
      const Index last = closed ? window.cols + order : window.cols;
      const Index span = std::min(phase.x.end + order, last) - phase.x.begin;
      support.begin_phase(phase.x);
      for (Index channel = 0; channel < channels; ++channel) {
        const Index plane = p * channels + channel, before = count;
        const Index room = count + (phase.y.size() + order) * span + kLanes<int32_t>;
        values_.reserve(order ? room : 0, count);
        positions_.reserve(order ? room : 0, count);
        Index* starts = starts_.data() + plane * (rows_ + 1);
        std::fill(starts, starts + phase.y.begin, count);
        const Index end = std::min(phase.y.end + order, rows_);
        if (order == 0) wide_plane<0>(phase, channel, span, end, starts);
        else if (order == 2) wide_plane<2>(phase, channel, span, end, starts);
        else if (span > N) wide_plane<1>(phase, channel, span, end, starts);
        else narrow_plane(phase, channel, span, end, starts);
        std::fill(starts + end, starts + rows_ + 1, count);
        if (count > before) planes.push_back(plane);
      }
      support.end_phase(phase.x, phase.taps_y, phase.taps_x);
    }
    lowest = reduce(low_, [](T a, T b) { return std::min(a, b); });
    highest = reduce(high_, [](T a, T b) { return std::max(a, b); });
  }

  // The sum of the squared impulses, in units of magnitude(). Not finite if a pixel is not.
  T energy() const {
    const V scale = splat(magnitude() > 0 ? 1 / magnitude() : T(1));
    V sum{};
    for (Index i = 0; i < count; i += N) {
      const V v = load_first(values_.data() + i, lanes_for<T>(count - i)) * scale;
      sum = multiply_add(v, v, sum);
    }
    return reduce(sum, std::plus<T>());
  }

 private:
  // One vector wide, as small feature maps are: all state stays in registers.
  void narrow_plane(const Phase<T>& phase, Index channel, Index span, Index end, Index* starts) {
    const Phase<T> p = phase;
    T* const values = values_.data();
    int32_t* const positions = positions_.data();
    const unsigned in_span = (1u << span) - 1;
    V above{}, low = low_, high = high_;
    Index found = count, r = p.y.begin;
    // Many maps are constant, as after a ReLU. One test shows that only their first row matters.
    unsigned changes = 0;
    const V first = load_first(p.row(channel, r), p.x.size());
    for (Index y = r + 1; y < p.y.end; ++y)
      changes |= differing_lanes(load_first(p.row(channel, y), p.x.size()), first);
    for (; r < end; ++r) {
      if (!changes && r == p.y.begin + 1) {
        const uint64_t nonzero = differing_lanes(first);
        for (Index y = r; nonzero && y < p.y.end; ++y) *support.pixel_row(y) |= nonzero;
        std::fill(starts + r, starts + p.y.end, found);
        r = p.y.end;
        if (r == end) break;
      }
      const V pixels = r < p.y.end ? load_first(p.row(channel, r), p.x.size()) : V{};
      low = vmin(pixels, low);
      high = vmax(pixels, high);
      *support.pixel_row(r) |= differing_lanes(pixels);
      const V along = pixels - delay<1>(V{}, pixels), mixed = along - above;
      above = along;
      starts[r] = found;
      found += compress(differing_lanes(mixed) & in_span, mixed, r * pitch + p.x.begin,
                        values + found, positions + found);
    }
    count = found;
    low_ = low;
    high_ = high;
  }

  template <int Order>
  void wide_plane(const Phase<T>& phase, Index channel, Index span, Index end, Index* starts) {
    const Index width = phase.x.size(), words = ceil_div(span, 64);
    T* const above = above_.zeros(Order * round_up(span, N));
    uint64_t* const nonzero = nonzero_.reserve(words);
    const Index ahead = phase.in_place ? 4 * phase.row_pitch : 0;
    for (Index r = phase.y.begin; r < end; ++r) {
      const bool inside = r < phase.y.end;
      const T* row = phase.row(channel, inside ? r : phase.y.begin);
      const T* previous =
          Order == 1 && inside && r > phase.y.begin ? row - phase.row_pitch : nullptr;
      starts[r] = count;
      difference_row<Order>(
          {row, previous, ahead, inside ? width : 0, span, int32_t(r * pitch + phase.x.begin)},
          above, nonzero);
      uint64_t* const bits = support.pixel_row(r);
      for (Index i = 0; i < words; ++i) bits[i] |= nonzero[i];
    }
  }

  struct Row {
    const T *pixels, *previous;
    Index ahead, width, span;
    int32_t position;
  };

  // `above` holds the previous row's differences along x, and `nonzero` its non-zero pixels.
  template <int Order>
  void difference_row(const Row row, T* above, uint64_t* nonzero) {
    T* const values = values_.data();
    int32_t* const positions = positions_.data();
    V left[Order + 1] = {}, low = low_, high = high_;
    Index found = count;
    auto step = [&](Index x, V v, unsigned in_span) __attribute__((always_inline)) {
      low = vmin(v, low);
      high = vmax(v, high);
      const uint64_t nonzero_lanes = differing_lanes(v);
      // Without impulses to carry it, a NaN is passed on as an infinite range.
      if constexpr (Order == 0) high = v == v ? high : splat(std::numeric_limits<T>::infinity());
      if constexpr (Order > 0) {
        for (int k = 0; k < Order; ++k) v = v - delay<1>(std::exchange(left[k], v), v);
        for (int k = 0; k < Order; ++k) {
          const V upper = load(above + x * Order + k * N);
          store(above + x * Order + k * N, v);
          v -= upper;
        }
        found += compress(differing_lanes(v) & in_span, v, row.position + x, values + found,
                          positions + found);
      }
      return nonzero_lanes;
    };
    Index x = 0;
    for (; x + 64 <= row.width; x += 64) {
      const T* pixels = row.pixels + x;
      if (row.ahead) prefetch(pixels, row.ahead, 64);
      // Flat inputs mostly repeat the row above, which takes far less work to see.
      if (row.previous && same_bits<64>(pixels, row.previous + x) &&
          (x == 0 || pixels[-1] == row.previous[x - 1])) {
        left[0] = load(pixels + 64 - N);
        continue;
      }
      uint64_t word = 0;
      _Pragma("GCC unroll 8")
      for (int i = 0; i < 64; i += N) word |= step(x + i, load(pixels + i), ~0u) << i;
      nonzero[x / 64] = word;
    }
    if (row.ahead) prefetch(row.pixels + x, row.ahead, row.width - x + N);
    uint64_t word = 0;
    for (; x < row.span; x += N) {
      const V v = load_first(row.pixels + std::min(x, row.width), lanes_for<T>(row.width - x));
      word = (x % 64 ? word : 0) | step(x, v, (1u << lanes_for<T>(row.span - x)) - 1) << x % 64;
      nonzero[x / 64] = word;
    }
    count = found;
    low_ = low;
    high_ = high;
  }

  V low_, high_;
  Index rows_ = 0;
  Buffer<T> values_, above_;
  Buffer<int32_t> positions_;
  Buffer<Index> starts_;
  Buffer<uint64_t> nonzero_;
};

}  // namespace boxconv::BOXCONV_ISA
