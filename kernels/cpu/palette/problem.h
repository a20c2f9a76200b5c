// What the palette's bindings hand to its kernels. Nothing here depends on the instruction set.
#pragma once

#include <memory>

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

template <class T>
struct Product {
  Table<const T> table;
  Table<const Id> windows;
  // (outputs, inputs of a group, taps), whose last two axes are dense in either order.
  const T* weight;
  bool taps_last;
  const T* bias;  // or null
  Index groups;
  Table<T> output;
};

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

// Pixels as (sample, channel, 0, position), and a contiguous id for each (sample, position).
template <class T>
struct Pixels {
  Array<T> values;
  const Id* ids;
};

template <class T>
struct TableKernels {
  // Returns the number of (entry, tap) pairs whose product was shared among windows.
  Index (*multiply)(const Product<T>&, Threads);
  void (*multiply_gradient)(const ProductGradient<T>&, Threads);
  void (*sum_windows)(Table<const T>, Table<const Id>, const T* weights, Table<T>, Threads);
  void (*max_windows)(Table<const T>, Table<const Id>, Table<T>, int64_t* winners, Threads);
  void (*expand)(Table<const T>, Pixels<T>, Threads);
  void (*sum_by_id)(Pixels<const T>, Table<T>, Threads);
};

struct Kernels {
  Distinct (*number)(const Windows&, Id* ids, Index limit, Threads);
  double (*probe)(const Windows&, bool patterns);
  TableKernels<float> float32;
  TableKernels<double> float64;
};

}  // namespace boxconv::palette

namespace boxconv {
extern const palette::Kernels portable_palette, avx2_palette, avx512_palette;
}
