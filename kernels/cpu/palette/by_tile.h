// Multiplies by tile: two by two outputs at a time, which takes fewer products, as pieces.h tells.
#pragma once

#include <mutex>

#include "palette/finish.h"
#include "palette/pieces.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class TileMultiplier {
  using V = Vec<T>;
  static constexpr int N = kLanes<T>;

 public:
  static constexpr Index kWidth = 256 / sizeof(T);  // outputs at a time
  static constexpr Index kLongestSum = 128;         // inputs at a time

  TileMultiplier(const palette::Product<T>& product, const Pieces& pieces,
                 const palette::Tile* tiles)
      : p_(product),
        pieces_(pieces),
        tiles_(tiles),
        inputs_(p_.table.cols),
        lister_(widened(p_.reading)) {
    zeros_.zeros(inputs_);
  }

  std::vector<palette::Redo> redo;

  void run(Index begin, Index end, Index first) {
    if (begin != begin_) spread_inputs(begin, end);
    const Index outputs = std::min(kWidth, p_.output.table.cols - first);
    sums_pitch_ = rows_ * kWidth + N;
    sums_.reserve(kSlots * sums_pitch_);
    const Index products = pieces_.products();
    const Index depth = ceil_div(inputs_, ceil_div(inputs_ * products, kLongestSum * kSlots));
    const auto panels =
        panels_in(p_.packed, products, inputs_, p_.output.table.cols, 0, first, outputs);
    for (Index input = 0; input < inputs_; input += depth)
      multiply(panels, input, std::min(depth, inputs_ - input));
    for (Index column = 0; column < outputs; column += kPanel<T>) {
      const Index cols = std::min(kPanel<T>, outputs - column);
      with_constant<kPanelVectors>(ceil_div(cols, N), [&](auto vectors) BOXCONV_INLINED {
        gather_outputs<vectors()>(begin, end, sums_.data() + column, first + column, cols);
      });
    }
  }

 private:
  static palette::Reading widened(palette::Reading reading) {
    reading.y.taps += reading.y.stride, reading.x.taps += reading.x.stride;
    return reading;
  }

  const T* entry(Id id) const { return id < 0 ? zeros_.data() : p_.table[id]; }

  void spread_inputs(Index begin, Index end) {
    begin_ = begin, rows_ = round_up(end - begin, kBlockRows);
    row_pitch_ = round_up(inputs_, 2 * N) + N;
    spread_pitch_ = (rows_ + 1) * row_pitch_;
    spread_.reserve(checked_product(pieces_.products(), spread_pitch_));
    const palette::Reading wide = widened(p_.reading);
    const Index width = wide.x.taps, size = wide.taps(), across = wide.x.stride;
    const Index down = wide.y.stride * width;
    Id* const windows = windows_.reserve(checked_product(rows_ + 1, size));
    for (Index i = 0; i <= rows_; ++i)
      lister_.read(tiles_[std::min(begin + i, end - 1)].position, windows + i * size);
    for (const Piece& piece : pieces_.all)
      piece.with_size([&](auto rows, auto cols) BOXCONV_INLINED {
        spread_piece<decltype(rows)::value, decltype(cols)::value>(
            piece, windows + piece.top * width + piece.left, size, down, across);
      });
  }

  // Each tile's window has `size` ids. The piece's lie `down` and `across` apart.
  template <int Rows, int Cols>
  __attribute__((noinline)) void spread_piece(const Piece& piece, const Id* window, Index size,
                                              Index down, Index across) {
    Index offsets[kSlots];
    for (int slot = 0; slot < kSlots; ++slot) offsets[slot] = piece.products[slot] * spread_pitch_;
    T* to = spread_.data();
    for (Index tile = 0; tile < rows_; ++tile, to += row_pitch_, window += size) {
      const T *from[Rows + 1][Cols + 1], *ahead[Rows + 1][2];
      for (int i = 0; i <= Rows; ++i) {
        for (int j = 0; j <= Cols; ++j) from[i][j] = entry(window[i * down + j * across]);
        for (int j = 0; j < 2; ++j)
          ahead[i][j] = entry(window[size + i * down + (Cols - j) * across]);
      }
      for_each_vectors<T, 1>(inputs_, [&](Index c, auto, auto get, auto) BOXCONV_INLINED {
        BOXCONV_UNROLL
        for (int t = 0; t < 2 * Rows + 2; ++t) prefetch(ahead[t / 2][t % 2], c);
        spread_both_ways<Rows, Cols, Cols + 1>(
            [&](int j) BOXCONV_INLINED {
              return spread_entries<Rows>([&](int i)
                                              BOXCONV_INLINED { return get(from[i][j] + c); });
            },
            [](auto value) BOXCONV_INLINED { return spread_entries<Cols>(value); },
            [&](int slot, V value) BOXCONV_INLINED { store(to + offsets[slot] + c, value); });
      });
    }
  }

  // A slot that no piece has gets zeros.
  void multiply(const Panels<const T>& panels, Index input, Index depth) {
    const Index most = pieces_.all.size() * kBlockRows;
    const T **const rows = pointers_.reserve(2 * most), **const ahead = rows + most;
    for (int slot = 0; slot < kSlots; ++slot) {
      const Index first = pieces_.starts[slot], count = pieces_.starts[slot + 1] - first;
      for (Index column = 0; column < panels.width; column += kPanel<T>) {
        const Index cols = panels.cols(column);
        for (Index i = 0; i < rows_; i += kBlockRows) {
          for (Index k = 0; k < count; ++k) {
            const T* const row = spread_.data() + (first + k) * spread_pitch_ + i * row_pitch_;
            for (int r = 0; r < kBlockRows; ++r) rows[k * kBlockRows + r] = row + r * row_pitch_;
            // The blocks share the work of fetching the next slot's weights.
            const Index next = first + count + k < panels.taps ? first + count + k : k;
            ahead[k * kBlockRows] =
                panels.at(column, next, input) + std::min(i / kBlockRows * 8, cols - 1) * depth;
          }
          multiply_block<T>(
              {rows, input, panels.at(column, first, input), count, panels.inputs, depth, ahead},
              cols, input > 0, sums_.data() + slot * sums_pitch_ + i * kWidth + column, kWidth);
        }
      }
    }
  }

  // Fills `cols` channels from `first` on, for the tiles in [begin, end).
  template <int Vectors>
  __attribute__((noinline)) void gather_outputs(Index begin, Index end, const T* sums, Index first,
                                                Index cols) {
    for (Index t = begin; t < end; ++t, sums += kWidth) {
      for (const Id entry : tiles_[std::min(t + 2, end - 1)].entries)
        if (entry >= 0) prefetch_output(p_.output, entry, entry + 1, first, cols);
      V values[4][Vectors], zero_if_finite[4] = {};
      BOXCONV_UNROLL
      for (int c = 0; c < Vectors; ++c) {
        V halves[2][4];
        BOXCONV_UNROLL
        for (int j = 0; j < 4; ++j) {
          auto sum = [&](int i)
                         BOXCONV_INLINED { return load(sums + (4 * i + j) * sums_pitch_ + c * N); };
          halves[0][j] = sum(0) + (sum(1) + sum(2));
          halves[1][j] = (sum(1) - sum(2)) - sum(3);
        }
        BOXCONV_UNROLL
        for (int i = 0; i < 4; ++i) {
          const V* half = halves[i / 2];
          values[i][c] = i % 2 ? (half[1] - half[2]) - half[3] : half[0] + (half[1] + half[2]);
          zero_if_finite[i] = multiply_add(values[i][c], V{}, zero_if_finite[i]);
        }
      }
      const palette::Tile& tile = tiles_[t];
      unsigned spoiled = 0;
      BOXCONV_UNROLL
      for (int i = 0; i < 4; ++i) spoiled |= (differing_lanes(zero_if_finite[i]) != 0) << i;
      finish_block(
          p_.output, [&](int i) BOXCONV_INLINED { return tile.entries[i]; }, first,
          cols - (Vectors - 1) * N, values);
      if (spoiled) redo_later(tile, spoiled);
    }
  }

  // The differences turn an infinity into NaN, and may overflow where the sum does not. Bit i of
  // `spoiled` is for the tile's output i.
  void redo_later(const palette::Tile& tile, unsigned spoiled) {
    const palette::Reading& r = p_.reading;
    for (int i = 0; i < 4; ++i)
      if (tile.entries[i] >= 0 && spoiled >> i & 1)
        redo.push_back({tile.entries[i], Id(tile.position + i / 2 * r.y.dilation * r.x.outputs +
                                            i % 2 * r.x.dilation)});
  }

  const palette::Product<T>& p_;
  const Pieces& pieces_;
  const palette::Tile* const tiles_;
  const Index inputs_;
  WindowLister lister_;
  Index begin_ = -1, rows_ = 0;  // of the chunk whose inputs are spread
  Index row_pitch_ = 0, spread_pitch_ = 0, sums_pitch_ = 0;
  Buffer<T> zeros_, spread_, sums_;
  Buffer<Id> windows_;
  Buffer<const T*> pointers_;
};

template <class T>
std::vector<palette::Redo> multiply_tiles(const palette::Product<T>& product,
                                          const palette::Tile* tiles, Index count,
                                          Threads threads) {
  using Worker = TileMultiplier<T>;
  const Pieces pieces(product.reading.y, product.reading.x);
  const Index inputs = product.table.cols, outputs = product.output.table.cols;
  const Index slabs = ceil_div(outputs, Worker::kWidth), blocks = ceil_div(count, kBlockRows);
  // A longer chunk reads the weights less often, and a shorter one stays in the cache.
  const Index longest = inputs * outputs < 256 * 256 ? 8 : blocks <= 20 ? 20 : 12;
  Index chunks = ceil_div(blocks, longest);
  if (slabs < threads.count) chunks = std::min(round_up(chunks, threads.count), blocks);
  std::vector<palette::Redo> redo;
  std::mutex adding;
  share_tasks(threads, chunks * slabs, [&](auto for_each_task) {
    Worker worker(product, pieces, tiles);
    auto tile = [&](Index chunk) { return std::min(blocks * chunk / chunks * kBlockRows, count); };
    for_each_task([&](Index task) {
      worker.run(tile(task / slabs), tile(task / slabs + 1), task % slabs * Worker::kWidth);
    });
    const std::lock_guard<std::mutex> lock(adding);
    redo.insert(redo.end(), worker.redo.begin(), worker.redo.end());
  });
  std::sort(redo.begin(), redo.end());
  redo.erase(std::unique(redo.begin(), redo.end()), redo.end());
  return redo;
}

}  // namespace boxconv::BOXCONV_ISA
