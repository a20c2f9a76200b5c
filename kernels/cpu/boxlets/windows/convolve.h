// The four steps by windows, for small maps with many channels. Each output sums the impulses of
// its own window against the integrated kernel, with another output channel in each lane.
#pragma once

#include "boxlets/windows/guard.h"

namespace boxconv::BOXCONV_ISA::windows {

template <class T, int Vectors>
class Worker {
  static constexpr Index N = kLanes<T>;

 public:
  Worker(const Layout<T>& layout, const Taps<T>& taps) : layout_(layout), taps_(taps) {}

  Tally tally;

  void convolve(const Tile& tile) {
    const Index outputs = tile.y.count * tile.x.count;
    if (outputs == 0) return;
    pixels_.read(tile);
    impulses_.differentiate(pixels_);
    tally.impulses += impulses_.count;
    const Range range = finite_range(pixels_);
    std::array<Lookahead, 2> ahead{};
    // A tile that is a whole sample is mostly followed by the next one.
    if (conv_.groups == 1 && outputs == conv_.y.out_size * conv_.x.out_size)
      ahead = {sample_of(conv_.input, tile.sample + 1), sample_of(conv_.output, tile.sample)};
    for (Index first = 0; first < conv_.group_outputs(); first += Vectors * N) {
      const Index block = tile.group * layout_.blocks + first / (Vectors * N);
      const Index channels = std::min(Vectors * N, conv_.group_outputs() - first);
      Sums<T, Vectors>* const sums = sums_.zeros(outputs);
      for (const Pass& pass : layout_.passes)
        scatter(impulses_, impulses_.of(pass), layout_, pixels_, taps_.integrated(block), sums,
                ahead);
      const Index redone = finish(block, range);
      tally.direct_outputs += redone * channels;
      tally.boxlet_outputs += (outputs - redone) * channels;
      write(tile, tile.group * conv_.group_outputs() + first, channels);
    }
  }

 private:
  static Lookahead sample_of(const Array<const T>& tensor, Index sample) {
    if (sample == tensor.size[0]) return {};
    const auto first = reinterpret_cast<uintptr_t>(tensor.at(sample, 0, 0, 0));
    return {first, first + tensor.size[1] * tensor.size[2] * tensor.size[3] * sizeof(T)};
  }

  // Sums plainly where the bound needs that, and adds the bias. Returns at how many positions.
  Index finish(Index block, const Range& range) {
    const Bound<T, Vectors> bound(layout_, taps_.measures(block), range);
    const Vec<T>* const bias = taps_.bias(block);
    Sums<T, Vectors>* sums = sums_.data();
    Index redone = 0;
    for (Index y = 0; y < pixels_.y.outputs; ++y)
      for (Index x = 0; x < pixels_.x.outputs; ++x, ++sums) {
        if (!bound.trusts(*sums)) {
          *sums = plain_sum<T, Vectors>(layout_, pixels_, y * pixels_.y.step, x * pixels_.x.step,
                                        taps_.plain(block));
          ++redone;
        }
        BOXCONV_UNROLL
        for (int k = 0; k < Vectors; ++k) sums->channels[k] += bias[k];
      }
    return redone;
  }

  void write(const Tile& tile, Index first_channel, Index channels) const {
    const Array<T>& output = conv_.output;
    // Short rows that follow each other in memory are transposed as one.
    const bool joined = conv_.y.out_step == 1 && tile.x.count == conv_.x.out_size &&
                        output.stride[2] == tile.x.count * output.stride[3];
    const Index rows = joined ? 1 : tile.y.count, cols = tile.x.count * (tile.y.count / rows);
    const Index col_stride = output.stride[3] * (tile.x.count > 1 ? conv_.x.out_step : 1);
    for (Index y = 0; y < rows; ++y) {
      T* const to =
          output.at(tile.sample, first_channel, tile.y.first + y * conv_.y.out_step, tile.x.first);
      spread<T>(reinterpret_cast<const T*>(sums_.data() + y * cols), (Vectors + 1) * N,
                {to, cols, channels, col_stride, output.stride[1]});
    }
  }

  const Layout<T>& layout_;
  const Taps<T>& taps_;
  const Convolution<T>& conv_ = layout_.conv;
  Pixels<T> pixels_{layout_};
  Impulses<T> impulses_{layout_};
  Buffer<Sums<T, Vectors>> sums_;
};

template <class T>
Tally convolve(const Convolution<T>& conv, Threads threads) {
  const Layout<T> layout{conv};
  const Taps<T> taps(layout, threads);
  Tally total;
  with_constant<Layout<T>::kMostVectors>(layout.block_vectors, [&](auto vectors) {
    total = for_each_tile<Worker<T, vectors()>>(conv, threads, layout, taps);
  });
  return total;
}

}  // namespace boxconv::BOXCONV_ISA::windows
