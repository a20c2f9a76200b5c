// The arithmetic of a tile. Winograd's F(2, 3) takes 4 entries in a line to 2 outputs with 4
// products in place of 6, and each output still depends on its own window alone.
//
// A longer or a strided kernel is cut into pieces of up to 3 taps. A piece of 2 takes 3 products
// and a piece of 1 takes 2. They add to the same four sums, called slots: the first output is m0 +
// m1 + m2, and the second m1 - m2 - m3. A tile does this along both axes, so it has 16 slots.
#pragma once

#include "palette/panels.h"

namespace boxconv::BOXCONV_ISA {

constexpr int kSlots = 16;

constexpr bool has_slot(int taps, int slot) { return slot % 3 == 0 || slot < taps; }

// `entry(i)` gives the i-th of a piece's Taps + 1 entries.
template <int Taps, class Entry>
BOXCONV_INLINE auto spread_entries(Entry entry) {
  using V = decltype(entry(0));
  const V a = entry(0), b = entry(1);
  if constexpr (Taps == 1) {
    return std::array<V, 4>{a, {}, {}, b};
  } else if constexpr (Taps == 2) {
    return std::array<V, 4>{a - b, b, {}, b - entry(2)};
  } else {
    const V c = entry(2);
    return std::array<V, 4>{a - c, b + c, c - b, b - entry(3)};
  }
}

template <int Taps, class Tap>
BOXCONV_INLINE auto spread_taps(Tap tap) {
  using V = decltype(tap(0));
  const V a = tap(0);
  if constexpr (Taps == 1) {
    return std::array<V, 4>{a, {}, {}, -a};
  } else if constexpr (Taps == 2) {
    return std::array<V, 4>{a, a + tap(1), {}, tap(1)};
  } else {
    const V c = tap(2), ends = (a + c) * Scalar<V>(0.5), middle = tap(1) * Scalar<V>(0.5);
    return std::array<V, 4>{a, ends + middle, ends - middle, c};
  }
}

// Of a kernel. Its taps lie the stride apart.
struct Piece {
  Index top, left;
  int rows, cols;
  Index products[kSlots];  // the number of each one that it has

  // Calls body(constant rows, constant cols).
  template <class Body>
  BOXCONV_INLINE void with_size(Body&& body) const {
    with_constant<3>(rows, [&](auto y) BOXCONV_INLINED {
      with_constant<3>(cols, [&](auto x) BOXCONV_INLINED { body(y, x); });
    });
  }
};

// Products are numbered slot by slot.
struct Pieces {
  std::vector<Piece> all;
  Index starts[kSlots + 1] = {};  // of each slot's products

  Pieces(const palette::Slide& y, const palette::Slide& x) {
    for (const auto& [top, rows] : along(y))
      for (const auto& [left, cols] : along(x)) all.push_back({top, left, rows, cols, {}});
    for (int slot = 0; slot < kSlots; ++slot) {
      starts[slot + 1] = starts[slot];
      for (Piece& piece : all)
        if (has_slot(piece.rows, slot / 4) && has_slot(piece.cols, slot % 4))
          piece.products[slot] = starts[slot + 1]++;
    }
  }

  Index products() const { return starts[kSlots]; }

 private:
  static std::vector<std::pair<Index, int>> along(const palette::Slide& slide) {
    std::vector<std::pair<Index, int>> pieces;
    for (Index phase = 0; phase < slide.stride; ++phase)
      for (Index first = phase; first < slide.taps; first += 3 * slide.stride)
        pieces.emplace_back(first, std::min<Index>(ceil_div(slide.taps - first, slide.stride), 3));
    return pieces;
  }
};

// Calls put(slot, value) for a piece's slots. `spread_down(j)` gives column j's four values, of
// which there are Count, and `spread_across(value)` those of a row.
template <int Rows, int Cols, int Count, class Down, class Across, class Put>
BOXCONV_INLINE void spread_both_ways(Down spread_down, Across spread_across, Put put) {
  decltype(spread_down(0)) columns[Count];
  BOXCONV_UNROLL
  for (int j = 0; j < Count; ++j) columns[j] = spread_down(j);
  BOXCONV_UNROLL
  for (int i = 0; i < 4; ++i) {
    if (!has_slot(Rows, i)) continue;
    const auto row = spread_across([&](int j) BOXCONV_INLINED { return columns[j][i]; });
    BOXCONV_UNROLL
    for (int j = 0; j < 4; ++j)
      if (has_slot(Cols, j)) put(4 * i + j, row[j]);
  }
}

// Packs some outputs as `pack` does, with the products in place of the taps.
template <class T>
void pack_for_tiles(const palette::Weight<T>& w, const palette::Slide& y, const palette::Slide& x,
                    Index first, Index outputs, const Panels<T>& to) {
  constexpr int N = kLanes<T>;
  constexpr Index kAtOnce = 32;  // inputs
  const Pieces pieces(y, x);
  Buffer<T> scratch;
  for (Index output = 0; output < to.width; output += N) {
    const Index column = output / kPanel<T> * kPanel<T>, step = to.cols(column);
    for (Index start = 0; start < to.inputs; start += kAtOnce) {
      const Index inputs = std::min(kAtOnce, to.inputs - start);
      const Panels<T> taps{scratch.reserve(checked_product(w.taps, kAtOnce, N)), w.taps, inputs, N};
      pack(w, first + output, outputs - output, start, taps);
      const Index across = x.stride * inputs * N, down = y.stride * x.taps * inputs * N;
      for (const Piece& piece : pieces.all)
        piece.with_size([&](auto rows, auto cols) BOXCONV_INLINED {
          constexpr int kRows = decltype(rows)::value, kCols = decltype(cols)::value;
          const T* from = taps.at(0, piece.top * x.taps + piece.left, 0);
          T* corner = to.at(column, 0, start) + output - column;
          Index offsets[kSlots];
          for (int slot = 0; slot < kSlots; ++slot)
            offsets[slot] = piece.products[slot] * to.inputs * step;
          for (Index input = 0; input < inputs; ++input, from += N, corner += step)
            spread_both_ways<kRows, kCols, kCols>(
                [&](int j) BOXCONV_INLINED {
                  return spread_taps<kRows>(
                      [&](int i) BOXCONV_INLINED { return load(from + i * down + j * across); });
                },
                [](auto tap) BOXCONV_INLINED { return spread_taps<kCols>(tap); },
                [&](int slot, Vec<T> value)
                    BOXCONV_INLINED { store(corner + offsets[slot], value); });
        });
    }
  }
}

template <class T>
void pack_weight_for_tiles(const palette::Weight<T>& w, const palette::Slide& y,
                           const palette::Slide& x, T* packed, Threads threads) {
  share_range(threads, w.outputs, kPanel<T>, [&](Index first, Index end) {
    pack_for_tiles(w, y, x, first, end - first,
                   panels_in(packed, palette::tile_products(y, x), w.inputs, w.outputs, 0, first,
                             end - first));
  });
}

}  // namespace boxconv::BOXCONV_ISA
