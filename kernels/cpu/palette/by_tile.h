// Multiplies 3x3 kernels by tile. Winograd's F(2x2, 3x3) takes 4x4 entries to 2x2 outputs with 16
// products in place of 36, and each output still depends on its own window alone.
#pragma once

#include <mutex>

#include "palette/finish.h"
#include "palette/panels.h"

namespace boxconv::BOXCONV_ISA {

constexpr int kTileProducts = 16;

// Packs some weights as `pack` does, with a tile's products in place of the taps.
template <class T>
void pack_for_tiles(const palette::Product<T>& p, Index first, Index outputs, Index first_input,
                    const Panels<T>& to, Buffer<T>& scratch) {
  using V = Vec<T>;
  constexpr int N = kLanes<T>;
  constexpr Index kAtOnce = 32;  // inputs
  auto spread = [](V a, V b, V c) BOXCONV_INLINED {
    const V ends = (a + c) * T(0.5), middle = b * T(0.5);
    return std::array<V, 4>{a, ends + middle, ends - middle, c};
  };
  for (Index output = 0; output < to.width; output += N) {
    const Index column = output / kPanel<T> * kPanel<T>, pitch = to.inputs * to.cols(column);
    for (Index start = 0; start < to.inputs; start += kAtOnce) {
      const Panels<T> taps{scratch.reserve(9 * kAtOnce * N), 9,
                           std::min(kAtOnce, to.inputs - start), N};
      pack(p, first + output, outputs - output, first_input + start, taps);
      for (Index input = 0; input < taps.inputs; ++input) {
        auto tap = [&](int t)
                       BOXCONV_INLINED { return load(taps.data + (t * taps.inputs + input) * N); };
        const std::array<V, 4> cols[3] = {spread(tap(0), tap(3), tap(6)),
                                          spread(tap(1), tap(4), tap(7)),
                                          spread(tap(2), tap(5), tap(8))};
        T* const corner = to.at(column, 0, start + input) + output - column;
        BOXCONV_UNROLL
        for (int i = 0; i < 4; ++i) {
          const std::array<V, 4> row = spread(cols[0][i], cols[1][i], cols[2][i]);
          BOXCONV_UNROLL
          for (int j = 0; j < 4; ++j) store(corner + (4 * i + j) * pitch, row[j]);
        }
      }
    }
  }
}

template <class T>
class TileMultiplier {
  using V = Vec<T>;
  static constexpr int N = kLanes<T>;

 public:
  static constexpr Index kWidth = 256 / sizeof(T);  // outputs at a time
  // Inputs at a time: of weights that were packed before, and of those that are packed in passing.
  static constexpr Index kLongestSum = 256, kPackedInPassing = 48;

  // `packed` has all weights, or is null if each task is to pack its own as it goes.
  TileMultiplier(const palette::Product<T>& product, const palette::Tile* tiles, T* packed)
      : p_(product),
        tiles_(tiles),
        packed_(packed),
        inputs_(p_.table.cols),
        lister_(widened(p_.reading)) {
    zeros_.zeros(inputs_);
  }

  std::vector<palette::Redo> redo;

  static Panels<T> panels_of(const palette::Product<T>& p, T* packed, Index first) {
    const Index width = round_up(std::min(kWidth, p.output.table.cols - first), N);
    return {packed + first * kTileProducts * p.table.cols, kTileProducts, p.table.cols, width};
  }

  void run(Index begin, Index end, Index first) {
    if (begin != begin_) spread_inputs(begin, end);
    const Index outputs = std::min(kWidth, p_.output.table.cols - first),
                width = round_up(outputs, N);
    sums_pitch_ = rows_ * kWidth + N;
    sums_.reserve(kTileProducts * sums_pitch_);
    const Index depth =
        packed_ ? ceil_div(inputs_, ceil_div(inputs_, kLongestSum)) : kPackedInPassing;
    for (Index input = 0; input < inputs_; input += depth) {
      const Index count = std::min(depth, inputs_ - input);
      if (packed_) {
        multiply(panels_of(p_, packed_, first), input, input, count);
      } else {
        const Panels<T> own{own_.reserve(kTileProducts * depth * kWidth), kTileProducts, count,
                            width};
        pack_for_tiles(p_, first, outputs, input, own, scratch_);
        multiply(own, 0, input, count);
      }
    }
    for (Index i = begin; i < end; ++i) {
      for (const Id entry : tiles_[std::min(i + 2, end - 1)].entries)
        if (entry >= 0) prefetch_output(p_.output, entry, first, outputs);
      gather_outputs(tiles_[i], sums_.data() + (i - begin) * kWidth, first, outputs);
    }
  }

 private:
  static palette::Reading widened(palette::Reading reading) {
    reading.y.taps = reading.x.taps = 4;
    return reading;
  }

  const T* entry(Id id) const { return id < 0 ? zeros_.data() : p_.table[id]; }

  void spread_inputs(Index begin, Index end) {
    begin_ = begin, rows_ = round_up(end - begin, kBlockRows);
    row_pitch_ = round_up(inputs_, 2 * N) + N;
    spread_pitch_ = (rows_ + 1) * row_pitch_;
    T* to = spread_.reserve(checked_product(kTileProducts, spread_pitch_));
    const Index pitch = spread_pitch_;
    Id window[16], next[16];
    lister_.read(tiles_[begin].position, next);
    for (Index i = begin; i < begin + rows_; ++i, to += row_pitch_) {
      std::copy_n(next, 16, window);
      lister_.read(tiles_[std::min(i + 1, end - 1)].position, next);
      const T *from[16], *ahead[8];
      for (int t = 0; t < 16; ++t) from[t] = entry(window[t]);
      for (int t = 0; t < 8; ++t) ahead[t] = entry(next[t / 2 * 4 + 2 + t % 2]);
      auto spread = [](V a, V b, V c, V d)
                        BOXCONV_INLINED { return std::array<V, 4>{a - c, b + c, c - b, b - d}; };
      for_each_vectors<T, 1>(inputs_, [&](Index c, auto, auto get, auto) BOXCONV_INLINED {
        std::array<V, 4> cols[4];
        BOXCONV_UNROLL
        for (int t = 0; t < 8; ++t) prefetch(ahead[t], c);
        BOXCONV_UNROLL
        for (int j = 0; j < 4; ++j)
          cols[j] = spread(get(from[j] + c), get(from[4 + j] + c), get(from[8 + j] + c),
                           get(from[12 + j] + c));
        BOXCONV_UNROLL
        for (int k = 0; k < 4; ++k) {
          const std::array<V, 4> row = spread(cols[0][k], cols[1][k], cols[2][k], cols[3][k]);
          BOXCONV_UNROLL
          for (int j = 0; j < 4; ++j) store(to + (4 * k + j) * pitch + c, row[j]);
        }
      });
    }
  }

  void multiply(const Panels<T>& panels, Index packed_input, Index input, Index depth) {
    for (Index product = 0; product < kTileProducts; ++product)
      for (Index column = 0; column < panels.width; column += kPanel<T>) {
        const Index cols = panels.cols(column);
        // The blocks share the work of fetching the next product's weights.
        const T* const next = panels.at(column, (product + 1) % kTileProducts, packed_input);
        for (Index i = 0; i < rows_; i += kBlockRows) {
          const T* rows[kBlockRows];
          for (int r = 0; r < kBlockRows; ++r)
            rows[r] = spread_.data() + product * spread_pitch_ + (i + r) * row_pitch_;
          const T* const ahead = next + std::min(i / kBlockRows * 8, cols - 1) * depth;
          multiply_block<T>(
              {rows, input, panels.at(column, product, packed_input), 1, 0, depth, &ahead}, cols,
              input > 0, sums_.data() + product * sums_pitch_ + i * kWidth + column, kWidth);
        }
      }
  }

  void gather_outputs(const palette::Tile& tile, const T* sums, Index first, Index outputs) {
    alignas(64) T values[4][kWidth];
    V zero_if_finite[4] = {};
    for (Index c = 0; c < outputs; c += N) {
      V halves[2][4];
      BOXCONV_UNROLL
      for (int j = 0; j < 4; ++j) {
        auto sum = [&](int i)
                       BOXCONV_INLINED { return load(sums + (4 * i + j) * sums_pitch_ + c); };
        halves[0][j] = sum(0) + (sum(1) + sum(2));
        halves[1][j] = (sum(1) - sum(2)) - sum(3);
      }
      BOXCONV_UNROLL
      for (int i = 0; i < 4; ++i) {
        const V* half = halves[i / 2];
        const V value = i % 2 ? (half[1] - half[2]) - half[3] : half[0] + (half[1] + half[2]);
        zero_if_finite[i] = multiply_add(value, V{}, zero_if_finite[i]);
        store(values[i] + c, value);
      }
    }
    const palette::Reading& r = p_.reading;
    for (int i = 0; i < 4; ++i) {
      if (tile.entries[i] < 0) continue;
      // The differences turn an infinity into NaN, and may overflow where the sum does not.
      if (differing_lanes(zero_if_finite[i]))
        redo.push_back({tile.entries[i], Id(tile.position + i / 2 * r.y.dilation * r.x.outputs +
                                            i % 2 * r.x.dilation)});
      finish<T>(p_.output, tile.entries[i], 1, first, outputs, values[i], 0);
    }
  }

  const palette::Product<T>& p_;
  const palette::Tile* const tiles_;
  T* const packed_;
  const Index inputs_;
  WindowLister lister_;
  Index begin_ = -1, rows_ = 0;  // of the chunk whose inputs are spread
  Index row_pitch_ = 0, spread_pitch_ = 0, sums_pitch_ = 0;
  Buffer<T> zeros_, spread_, sums_, own_, scratch_;
};

template <class T>
std::vector<palette::Redo> multiply_tiles(const palette::Product<T>& product,
                                          const palette::Tile* tiles, Index count,
                                          Threads threads) {
  using Worker = TileMultiplier<T>;
  const Index inputs = product.table.cols, outputs = product.output.table.cols;
  const Index slabs = ceil_div(outputs, Worker::kWidth), blocks = ceil_div(count, kBlockRows);
  // Few tiles would not repay writing all packed weights to memory and reading them back.
  const bool packs_first = count > 120;
  // A longer chunk reads the weights less often, and a shorter one stays in the cache.
  const Index longest = !packs_first ? 20 : inputs * outputs >= 256 * 256 ? 12 : 8;
  Index chunks = ceil_div(blocks, longest);
  if (slabs < threads.count) chunks = std::min(round_up(chunks, threads.count), blocks);
  Buffer<T> packed;
  if (packs_first) {
    packed.reserve(checked_product(kTileProducts, inputs, round_up(outputs, kLanes<T>)));
    share_range(threads, slabs, 1, [&](Index slab, Index) {
      Buffer<T> scratch;
      const Index first = slab * Worker::kWidth;
      pack_for_tiles(product, first, outputs - first, 0,
                     Worker::panels_of(product, packed.data(), first), scratch);
    });
  }
  std::vector<palette::Redo> redo;
  std::mutex adding;
  share_tasks(threads, chunks * slabs, [&](auto for_each_task) {
    Worker worker(product, tiles, packed.data());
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
