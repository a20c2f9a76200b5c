// A convolution's gradients behind a max pooling. Only the winner of each window has a gradient, so
// the winners are listed, and each multiplies one patch.
#pragma once

#include "boxlets/pooling/winners.h"
#include "boxlets/samples/convolve.h"

namespace boxconv::BOXCONV_ISA::pooling {

// The vectors of a patch that one pass over the winners takes. Each needs a register for its
// offset, of which x86 has no more.
constexpr int kMostVectors = 10;
// The products that are summed in T, before their sum is added in float64.
constexpr Index kChain = 128;

// One output channel's winners, and some vectors of each one's patch.
template <class T>
struct Pass {
  Winners<T> winners;
  T* packed;             // the channel's group in the first sample of a block
  const Index* vectors;  // from the start of a patch
};

// totals += value * patch, for each winner.
template <int Count, class T>
__attribute__((noinline)) void sum_patches(const Pass<T>& pass, double* totals) {
  const auto [winners, input, vectors] = pass;
  constexpr int N = kLanes<T>;
  prefetch(totals, 0, Count * N);
  const T* starts[Count];
  BOXCONV_UNROLL
  for (int i = 0; i < Count; ++i) starts[i] = in_register(input + vectors[i]);
  for (Index first = 0; first < winners.count; first += kChain) {
    Vec<T> sums[Count] = {};
    const Index end = std::min(first + kChain, winners.count);
    _Pragma("GCC unroll 1")
    for (Index k = first; k < end; ++k) {
      const Vec<T> value = splat(winners.values[k]);
      const Index place = winners.places[k];
      BOXCONV_UNROLL
      for (int i = 0; i < Count; ++i)
        sums[i] = multiply_add(value, load(starts[i] + place), sums[i]);
    }
    T summed[Count * N];
    BOXCONV_UNROLL
    for (int i = 0; i < Count; ++i) store(summed + i * N, sums[i]);
    BOXCONV_UNROLL
    for (int i = 0; i < Count * N; i += kLanes<double>)
      store(totals + i, load(totals + i) + load_as_double(summed + i));
  }
}

// patch += value * weights, for each winner.
template <int Count, class T>
__attribute__((noinline)) void add_to_patches(const Pass<T>& pass, const T* weights) {
  const auto [winners, to_input, vectors] = pass;
  T* starts[Count];
  Vec<T> held[Count];
  BOXCONV_UNROLL
  for (int i = 0; i < Count; ++i) {
    starts[i] = in_register(to_input + vectors[i]);
    held[i] = load(weights + i * kLanes<T>);
  }
  // Neighbours' patches overlap, and a load would wait for the store before it. So the two halves
  // of the list take turns.
  const Index half = (winners.count + 1) / 2;
  _Pragma("GCC unroll 1")
  for (Index turn = 0; turn < winners.count; ++turn) {
    const Index k = turn / 2 + (turn & 1 ? half : 0);
    const Vec<T> value = splat(winners.values[k]);
    const Index place = winners.places[k];
    BOXCONV_UNROLL
    for (int i = 0; i < Count; ++i)
      store(starts[i] + place, multiply_add(value, held[i], load(starts[i] + place)));
  }
}

// The samples that are listed together, so that the lists are long. A pass reads one plane of each,
// and those should stay in the first-level cache. A power of two divides the usual batches evenly.
template <class T>
Index block_samples(const Patches<T>& patches, Index batch) {
  constexpr Index kPassBytes = 28 << 10, kMostSamples = 8, kFewestBlocks = 4;
  if (patches.sample_size > UINT32_MAX) throw std::invalid_argument("a padded sample is too large");
  const Index most = std::min({kPassBytes / Index(sizeof(T)) / patches.plane_size,
                               batch / kFewestBlocks, UINT32_MAX / patches.sample_size});
  Index samples = kMostSamples;
  while (samples > std::max<Index>(most, 1)) samples /= 2;
  return samples;
}

// Adds each block's share to the weight's and the bias's gradients, and writes the input's.
template <class T>
class SparseGradients {
  static constexpr Index N = kLanes<T>;

 public:
  // `weights` has a patch for each output channel.
  SparseGradients(const Convolution<T>& conv, const Gradients<T>& gradients,
                  const Patches<T>& patches, const T* weights, Pooling pooling,
                  const Array<const T>& winners, Index samples)
      : conv_(conv),
        gradients_(gradients),
        patches_(patches),
        weights_(weights),
        block_samples_(samples),
        lists_(winners, pooling, patches, samples) {
    if (gradients.weight.data) input_.zeros(samples * patches.sample_size);
  }

  // `totals` has a patch for each output channel, and then the bias's gradient.
  void add(Index block, double* totals) {
    const Index first = block * block_samples_, size = patches_.sample_size;
    const Index samples = std::min(block_samples_, conv_.input.size[0] - first);
    double* const to_bias = totals + conv_.weight.size[0] * patches_.size();
    lists_.list(gradients_.output, first, samples);
    for (Index o = 0; o < conv_.weight.size[0]; ++o) to_bias[o] += lists_.sum(o);
    for (Index n = 0; n < samples; ++n) {
      const Matrix<const T> sample = channels_of(conv_.input, first + n);
      // The bias's total carries the news of a NaN or an Inf.
      if (!all_finite(sample.data, sample.rows * sample.cols)) *to_bias = kInfinity;
      if (gradients_.weight.data) patches_.pack(first + n, input_.data() + n * size);
    }
    if (gradients_.weight.data)
      for_each_pass(input_.data(), [&](auto count, Pass<T> pass, Index at) {
        sum_patches<count()>(pass, totals + at);
      });
    if (!gradients_.input.data) return;
    T* const to_input = to_input_.zeros(samples * size);
    for_each_pass(to_input, [&](auto count, Pass<T> pass, Index at) {
      prefetch(weights_ + at, patches_.size(), count() * N);
      add_to_patches<count()>(pass, weights_ + at);
    });
    for (Index n = 0; n < samples; ++n)
      patches_.unpack(to_input + n * size, gradients_.input, first + n);
  }

 private:
  // Calls body(a constant count of vectors, a pass, their offset in a patch for each output
  // channel).
  template <class Body>
  void for_each_pass(T* packed, Body&& body) const {
    const Index rows = conv_.group_outputs();
    for (Index group = 0; group < conv_.groups; ++group)
      EvenPieces{Index(patches_.vectors.size()), kMostVectors}.each([&](Index first, Index size) {
        with_constant<kMostVectors>(size, [&](auto count) {
          for (Index o = group * rows; o < (group + 1) * rows; ++o)
            body(count, {lists_[o], packed + group * patches_.group_size, &patches_.vectors[first]},
                 o * patches_.size() + first * N);
        });
      });
  }

  const Convolution<T>& conv_;
  const Gradients<T>& gradients_;
  const Patches<T>& patches_;
  const T* const weights_;
  const Index block_samples_;
  WinnerLists<T> lists_;
  Buffer<T> input_, to_input_;
};

// `gradients.output` is that of the maxima before the activation. False if an operand or a gradient
// is not finite: the zeros that are passed over here would then have made NaNs.
template <class T>
bool sparse_gradients(const Convolution<T>& conv, Pooling pooling, Array<const T> winners,
                      const Gradients<T>& gradients, Threads threads) {
  const Patches<T> patches(conv);
  const Index batch = conv.input.size[0], samples = block_samples(patches, batch);
  const Index outputs = conv.weight.size[0], size = checked_product(outputs, patches.size());
  if (!all_finite(conv.weight.data, outputs * conv.group_inputs() * conv.y.kernel * conv.x.kernel))
    return false;
  Buffer<T> weight_room;
  T* const weights = gradients.input.data ? weight_room.zeros(size) : nullptr;
  if (weights)
    patches.for_each_weight([&](Index i, Index at) { weights[at] = conv.weight.data[i]; });
  Buffer<double> buffer;
  const double* const totals =
      sum_blocks(threads, ceil_div(batch, samples), size + outputs, buffer, [&] {
        return SparseGradients<T>(conv, gradients, patches, weights, pooling, winners, samples);
      });
  if (gradients.weight.data)
    patches.for_each_weight([&](Index i, Index at) { gradients.weight.data[i] = totals[at]; });
  for (Index o = 0; gradients.bias.data && o < outputs; ++o)
    *gradients.bias.at(0, o, 0, 0) = totals[size + o];
  return all_finite(totals + size, outputs);
}

}  // namespace boxconv::BOXCONV_ISA::pooling
