// What the palette's bindings hand to its kernels. Nothing here depends on the instruction set.
#pragma once

#include <array>
#include <memory>
#include <string_view>
#include <vector>

#include "shared/problem.h"

namespace boxconv::palette {

using Id = int32_t;
constexpr Id kPadding = -1;

// A window's way along one axis.
struct Slide {
  Index outputs, taps, stride, dilation, pad;

  Index input(Index output, Index tap) const { return output * stride + tap * dilation - pad; }
};

// Windows over words that are compared bit by bit: ids, or the pixels of an input.
struct Windows {
  Array<const Id> words;
  Slide y, x;

  Index key_size() const { return y.taps * x.taps * words.size[1]; }
};

// The distinct windows, each as [row][column][channel]. No keys if there were too many.
struct Distinct {
  std::unique_ptr<Id[]> keys;
  Index count = 0;
};

// Contiguous rows.
template <class T>
struct Table {
  T* data = nullptr;
  Index rows = 0, cols = 0;

  T* operator[](Index row) const { return data + row * cols; }
};

// Which entries of a table each output reads: windows that slide over a grid of ids.
struct Reading {
  const Id* grid;  // or null, if each position is its own entry
  Index samples, height, width;
  Slide y, x;
  const Id* places;  // the output positions that are wanted, or null for all
  Index count;

  Index taps() const { return y.taps * x.taps; }
};

// Bilinear resizing along one axis.
template <class T>
struct Resizing {
  Index inputs, outputs;
  const Id* sources;  // two for each output
  const T* weights;   // of its second
};

// What can be done to an output while it is still in the cache.
enum class Operation {
  scale,        // a constant for each channel
  shift,        // likewise
  divide,       // likewise
  scale_shift,  // all scales, then all shifts
  leaky,        // a slope for each channel
  clamp,        // two constants
  add,          // a row of another table
  multiply,     // likewise
  sigmoid,
  silu,
  hardsigmoid,
  hardswish,
  place,  // only last: the outputs go to these rows of the table
};

// Rows of a table: row `index[i]` for output i. Without an index it is row i, or the only row.
template <class T>
struct Rows {
  Table<const T> table;
  const Id* index = nullptr;

  Index pitch() const { return table.rows > 1 ? table.cols : 0; }
  const T* operator[](Index i) const { return table.data + (index ? index[i] : i) * pitch(); }
};

template <class T>
struct Stage {
  Operation operation;
  const T* constants;
  Rows<T> other;
};

// A table to fill, and the stages that each of its values goes through first.
template <class T>
struct Output {
  Table<T> table;
  std::vector<Stage<T>> stages;
  const Id* index = nullptr;  // of each output's row. `table.rows` counts the outputs.
  Index origin = 0;           // without an index, the output that the first row holds

  T* operator[](Index i) const { return table[index ? index[i] : i - origin]; }
};

// (outputs, inputs of a group, taps), whose last two axes are dense in either order.
template <class T>
struct Weight {
  const T* data;
  Index outputs, inputs, taps;
  bool taps_last;
};

template <class T>
struct Product {
  Table<const T> table;
  Reading reading;
  const T* packed;  // the weight, from `pack`, or for tiles from `pack_for_tiles`
  Index groups;
  Output<T> output;

  Index inputs() const { return table.cols / groups; }
};

// Two by two outputs, which lie the dilation apart.
struct Tile {
  Id position;    // of the first
  Id entries[4];  // that they fill, in reading order; -1 for none
};

// The products that one tile takes for each pair of channels, as pieces.h cuts the kernel.
inline Index tile_products(const Slide& y, const Slide& x) {
  auto along = [](const Slide& slide) {
    Index products = 0;
    for (Index phase = 0; phase < std::min(slide.stride, slide.taps); ++phase) {
      const Index taps = ceil_div(slide.taps - phase, slide.stride);
      products += taps + ceil_div(taps, 3);
    }
    return products;
  };
  return along(y) * along(x);
}

// An entry that has to be computed again by its window, and a position that holds it.
using Redo = std::array<Id, 2>;

// Either result may have no data. Weights are (outputs, inputs of a group, taps, 1).
template <class T>
struct ProductGradient {
  Table<const T> table;
  Table<const Id> windows;
  Array<const T> weight;
  Index groups;
  Table<const T> upstream;
  Table<T> to_table;
  Array<T> to_weight;
};

// Pixels as (sample, channel, 0, position), and a contiguous id for each (sample, position). For
// `expand` they may be null, if each position is its own entry.
template <class T>
struct Pixels {
  Array<T> values;
  const Id* ids;
};

template <class T>
struct TableKernels {
  void (*pack)(const Weight<T>&, Index groups, T* packed, Threads);
  void (*pack_for_tiles)(const Weight<T>&, const Slide& y, const Slide& x, T* packed, Threads);
  // Returns the number of (entry, tap) pairs whose product was shared among windows.
  Index (*multiply)(const Product<T>&, Threads);
  std::vector<Redo> (*multiply_tiles)(const Product<T>&, const Tile*, Index tiles, Threads);
  void (*multiply_and_pool)(const Product<T>&, const Reading&, const Output<T>&, Threads);
  void (*multiply_gradient)(const ProductGradient<T>&, Threads);
  void (*sum_windows)(Table<const T>, const Reading&, const T* weights, const Output<T>&, Threads);
  void (*max_windows)(Table<const T>, const Reading&, const Output<T>&, T* winners, Threads);
  void (*join)(const std::vector<Rows<T>>&, const Output<T>&, Threads);
  void (*blend)(Rows<T>, Resizing<T> y, Resizing<T> x, const Id* places, const Output<T>&, Threads);
  void (*collect)(Array<const T> planes, const Id* places, Table<T>, Threads);
  void (*sum_positions)(Rows<T>, Index positions, const T* centres, Table<double>, Threads);
  void (*expand)(Table<const T>, Pixels<T>, Threads);
  void (*sum_by_window)(Table<const T>, Table<const Id>, const T* winners, Table<T>, Threads);
  void (*sum_by_id)(Pixels<const T>, Table<T>, Threads);
};

using Fingerprint = std::array<uint64_t, 2>;

struct Kernels {
  Fingerprint (*fingerprint)(const std::vector<std::string_view>& operands, Threads);
  Distinct (*number)(const Windows&, Id* ids, Index limit, Threads);
  double (*probe)(const Windows&, bool patterns);
  void (*list_windows)(const Reading&, Id* windows, Threads);
  TableKernels<float> float32;
  TableKernels<double> float64;
};

}  // namespace boxconv::palette

namespace boxconv {
extern const palette::Kernels portable_palette, avx2_palette, avx512_palette;
}
