// Step 2, differentiate: a tile's impulses, listed once for all the windows that share them.
#pragma once

#include "boxlets/windows/quantize.h"

namespace boxconv::BOXCONV_ISA::windows {

// Where a pass finds its impulses. For the tile's output (y, x), with i = y * row_step + x *
// col_step, they are those from starts[i] to starts[i + length].
struct Runs {
  const int32_t* starts;
  Index row_step, col_step, length;
};

// There is a list for each kind and each chunk of channels, in the order of line, place and
// channel.
template <class T>
class Impulses {
  using V = Vec<T>;
  static constexpr Index N = kLanes<T>;

 public:
  Index count = 0;

  explicit Impulses(const Layout<T>& layout) : layout_(layout) {}

  const T* values() const { return values_.data(); }
  const int32_t* indices() const { return indices_.data(); }  // by Layout::index

  void differentiate(const Pixels<T>& pixels) {
    const Index room = checked_product(4, pixels.vectors(), N);
    values_.reserve(room);
    indices_.reserve(room);
    next_ = starts_.reserve(4 * layout_.chunks * pixels.y.size * pixels.x.size + 1);
    count = 0;
    if (layout_.rows > 1 && layout_.cols > 1) list<0>(pixels);
    if (layout_.rows > 1) list<1>(pixels);
    if (layout_.cols > 1) list<2>(pixels);
    list<3>(pixels);
    *next_ = count;
  }

  Runs of(const Pass& pass) const {
    const List& list = lists_[pass.kind];
    const Index first_line = kKinds[pass.kind].down ? pass.row * list.row_step : 0;
    return {list.starts + pass.chunk * list.y.count * list.x.count + first_line,
            list.y.per_output * list.row_step, list.x.per_output * list.col_step, pass.length};
  }

 private:
  // The pixels along one axis at which a kind is listed: all, or only the last of each window.
  struct Places {
    Index first, step, count, per_output;

    static Places of(const Side& side, Index kernel, bool differentiated) {
      if (!differentiated) return {kernel - 1, side.step, side.outputs, 1};
      return {0, 1, (side.outputs - 1) * side.step + kernel - 1, side.step};
    }
  };
  struct List {
    const int32_t* starts;
    Places y, x;
    Index row_step, col_step;  // in `starts`
  };

  template <int K>
  __attribute__((noinline)) void list(const Pixels<T>& pixels) {
    constexpr Kind kind = kKinds[K];
    constexpr bool kByColumn = kind.down && !kind.across;
    const Places y = Places::of(pixels.y, layout_.rows, kind.down);
    const Places x = Places::of(pixels.x, layout_.cols, kind.across);
    lists_[K] = {next_, y, x, kByColumn ? 1 : x.count, kByColumn ? y.count : 1};
    const Index right = layout_.input_vectors, below = pixels.x.size * right;
    const Index lines = kByColumn ? x.count : y.count, length = kByColumn ? y.count : x.count;
    const Index pixel_step = kByColumn ? below : x.step * right;
    const int32_t index_step = kByColumn ? layout_.index(1, 0) : layout_.index(0, x.step);
    auto along_row = [&](const V* p) { return kind.across ? p[0] - p[right] : p[0]; };
    T* const values = values_.data();
    int32_t *const indices = indices_.data(), *start = next_;
    Index listed = count;
    for (Index chunk = 0; chunk < layout_.chunks; ++chunk) {
      const Index first = chunk * layout_.chunk_vectors;
      const Index vectors = std::min(layout_.chunk_vectors, right - first);
      for (Index line = 0; line < lines; ++line) {
        const Index row = y.first + (kByColumn ? 0 : line * y.step);
        const Index col = x.first + (kByColumn ? line * x.step : 0);
        const V* pixel = pixels.at(row, col) + first;
        int32_t index = layout_.index(row, col, first * N);
        for (Index i = 0; i < length; ++i, pixel += pixel_step, index += index_step) {
          *start++ = listed;
          for (Index v = 0; v < vectors; ++v) {
            const V here = along_row(pixel + v);
            listed += list_nonzero<T>(kind.down ? here - along_row(pixel + v + below) : here,
                                      index + v * N, values + listed, indices + listed);
          }
        }
      }
    }
    next_ = start;
    count = listed;
  }

  const Layout<T>& layout_;
  List lists_[4] = {};
  int32_t* next_ = nullptr;
  Buffer<T> values_;
  Buffer<int32_t> indices_, starts_;
};

}  // namespace boxconv::BOXCONV_ISA::windows
