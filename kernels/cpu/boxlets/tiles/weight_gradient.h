// The weight gradient from impulses: the forward sweep, transposed. The output's gradient is
// integrated from the bottom right, and each impulse gathers a kernel's worth of it.
//
// All sums are double. That integral is as large as a whole tile's gradient, and in float its
// rounding would swamp a small gradient near the impulses.
#pragma once

#include "boxlets/differentiate/differentiate.h"
#include "boxlets/scatter/weights.h"

namespace boxconv::BOXCONV_ISA {

template <class G>
class GradientWorker {
  using T = double;
  using V = Vec<T>;
  static constexpr int N = kLanes<T>;

 public:
  GradientWorker(const Convolution<T>& conv, Array<const G> gradient)
      : conv_(conv),
        gradient_(gradient),
        window_(conv),
        area_(conv.y.taps * conv.x.taps),
        blocks_(ceil_div(conv.group_outputs(), N)) {}

  // Adds the tile's share to `total`, laid out as [group][block][tap][lane].
  void add(const Tile& tile, double* total) {
    if (tile.y.count == 0 || tile.x.count == 0) return;
    window_.read(tile);
    impulses_.differentiate(window_, conv_.group_inputs(), 1);
    const Index plane_size = area_ * N;
    for (Index block = 0; block < blocks_; ++block) {
      T* sums = sums_.zeros(conv_.planes() * plane_size);
      const V poison = sweep(tile, block, sums) * 0;
      double* to = total + (tile.group * blocks_ + block) * conv_.planes() * plane_size;
      for (int lane = 0; lane < N; ++lane) to[lane] += poison[lane];  // a NaN that met no impulse
      for (Index i = 0; i < conv_.planes() * plane_size; ++i) to[i] += sums[i];
    }
  }

 private:
  // Returns the sum of the output's gradient over the tile.
  V sweep(const Tile& tile, Index block, T* sums) {
    const Index taps_y = conv_.y.taps, taps_x = conv_.x.taps, width = tile.x.count;
    const Array<const G>& gradient = gradient_;
    T* const integral = integral_.zeros((window_.cols + taps_x - 1) * N);
    G* const row = row_.reserve(width * kLanes<G>);
    for (Index r = window_.rows - 1; r >= 0; --r) {
      if (const Index y = r - (taps_y - 1); y >= 0) {
        const G* from = gradient.at(tile.sample, tile.group * conv_.group_outputs() + block * N,
                                    tile.y.first + y * conv_.y.out_step, tile.x.first);
        gather<G>({from, width, lanes_for<T>(conv_.group_outputs() - block * N),
                   width > 1 ? gradient.stride[3] * conv_.x.out_step : 1, gradient.stride[1]},
                  row, kLanes<G>, kLanes<G>);
        V sum{};
        for (Index cell = width + taps_x - 2; cell >= 0; --cell) {
          if (cell >= taps_x - 1) sum += load_as_double(row + (cell - (taps_x - 1)) * kLanes<G>);
          store(integral + cell * N, load(integral + cell * N) + sum);
        }
      }
      for (Index i = 0; i < std::min(taps_y, r + 1); ++i)
        impulses_.for_each_run(r - i, [&](Index plane, Run run) {
          gather_kernel_row(run, integral, sums + (plane * area_ + i * taps_x) * N);
        });
    }
    return load(integral);
  }

  // In even pieces, each of which fits in registers.
  void gather_kernel_row(Run run, const T* integral, T* sums) const {
    constexpr int kMost = kVectorBytes == 64 ? 16 : 12;
    const Index taps = conv_.x.taps;
    for (Index first = 0, pieces = ceil_div(taps, kMost); pieces > 0; --pieces) {
      const Index count = pieces > 1 ? uint32_t(taps - first) / uint32_t(pieces) : taps - first;
      with_constant<kMost>(count, [&](auto constant) BOXCONV_INLINED {
        gather_taps<constant()>(run, integral + first * N, sums + first * N);
      });
      first += count;
    }
  }

  template <int kCount>
  static BOXCONV_INLINE void gather_taps(Run run, const T* integral, T* sums) {
    V held[kCount] = {};
    for (const Impulse& impulse : run) {
      const V value = splat(impulse.value);
      const T* cells = integral + impulse.col * N;
      BOXCONV_UNROLL
      for (int j = 0; j < kCount; ++j) held[j] = multiply_add(value, load(cells + j * N), held[j]);
    }
    BOXCONV_UNROLL
    for (int j = 0; j < kCount; ++j) store(sums + j * N, load(sums + j * N) + held[j]);
  }

  const Convolution<T>& conv_;
  Array<const G> gradient_;
  Window<T> window_;
  Impulses<T> impulses_;
  const Index area_, blocks_;
  Buffer<T> sums_, integral_;
  Buffer<G> row_;
};

// False if a value was not finite: the running sums have then spread it too far.
template <class G>
bool weight_gradient(const Convolution<double>& conv, Array<const G> output_gradient,
                     Threads threads) {
  constexpr int N = kLanes<double>;
  const Tiling<double> tiles(conv);
  const Index blocks = ceil_div(conv.group_outputs(), N);
  const Index block_size = checked_product(conv.planes(), conv.y.taps, conv.x.taps, N);
  const Index size = checked_product(conv.groups, blocks, block_size);
  // A fixed number of partial sums, added in order, repeats bit for bit at any thread count.
  const Index shares = std::min(tiles.count(), std::clamp<Index>((1 << 19) / size, 4, 32));
  Buffer<double> buffer;
  double* totals = buffer.zeros(checked_product(shares, size));
  share_tasks(threads, shares, [&](auto for_each_task) {
    GradientWorker<G> worker(conv, output_gradient);
    for_each_task([&](Index share) {
      for (Index i = share; i < tiles.count(); i += shares)
        worker.add(tiles[i], totals + share * size);
    });
  });
  for (Index share = 1; share < shares; ++share)
    for (Index i = 0; i < size; ++i) totals[i] += totals[share * size + i];
  if (!all_finite(totals, size)) return false;
  for (Index output = 0; output < conv.weight.size[0]; ++output) {
    const Index group = output / conv.group_outputs(), within = output % conv.group_outputs();
    const double* lane = totals + (group * blocks + within / N) * block_size + within % N;
    for_each_tap(conv, [&](Index tap, Index channel, Index ky, Index kx) {
      *conv.output.at(output, channel, ky, kx) = lane[tap * N];
    });
  }
  return true;
}

}  // namespace boxconv::BOXCONV_ISA
