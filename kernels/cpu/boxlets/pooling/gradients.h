// A convolution's gradients behind a max pooling. Only the winner of each window has a gradient, so
// the winners are listed, and each multiplies one patch.
#pragma once

#include "boxlets/pooling/patches.h"
#include "boxlets/samples/convolve.h"

namespace boxconv::BOXCONV_ISA::pooling {

// The winners of one output channel: their gradients, and where their patches start.
template <class T>
struct Winners {
  const T* values;
  const int32_t* places;
  Index count;
};

// The vectors of a patch that one pass over the winners takes. Each needs a register for its
// offset, of which x86 has no more.
constexpr int kMostVectors = 10;
// The products that are summed in T, before their sum is added in float64.
constexpr Index kChain = 128;

// totals += value * patch, for each winner.
template <int Count, class T>
__attribute__((noinline)) void sum_patches(Winners<T> winners, const T* input, const Index* vectors,
                                           double* totals) {
  constexpr int N = kLanes<T>;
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
__attribute__((noinline)) void add_to_patches(Winners<T> winners, T* to_input, const Index* vectors,
                                              const T* weights) {
  T* starts[Count];
  Vec<T> held[Count];
  BOXCONV_UNROLL
  for (int i = 0; i < Count; ++i) {
    starts[i] = in_register(to_input + vectors[i]);
    held[i] = load(weights + i * kLanes<T>);
  }
  _Pragma("GCC unroll 1")
  for (Index k = 0; k < winners.count; ++k) {
    const Vec<T> value = splat(winners.values[k]);
    const Index place = winners.places[k];
    BOXCONV_UNROLL
    for (int i = 0; i < Count; ++i)
      store(starts[i] + place, multiply_add(value, held[i], load(starts[i] + place)));
  }
}

// What all threads share. A block of samples is listed together, so that the lists are long.
template <class T>
struct SparseProblem {
  // A pass reads one plane of each sample, and those should stay in the first-level cache.
  static constexpr Index kPassBytes = 28 << 10, kMostSamples = 8;

  const Convolution<T>& conv;
  const Pooling pooling;
  const Array<const T> winners;
  const Gradients<T>& gradients;
  const Patches<T> patches{conv};
  const Index outputs = conv.weight.size[0];
  const Index block_samples = samples_that_fit();
  // From the start of a sample to a window's first patch, and from there to each tap's.
  const std::vector<Index> windows =
      grid(winners.size[2], winners.size[3], pooling.rows* patches.row_step,
           pooling.cols* patches.col_step);
  const std::vector<Index> taps =
      grid(pooling.rows, pooling.cols, patches.row_step, patches.col_step);

  // A power of two, which divides the usual batches evenly.
  Index samples_that_fit() const {
    Index samples = kMostSamples;
    while (samples > 1 && patches.sample_size > INT32_MAX / samples) samples /= 2;
    while (samples > 1 && patches.plane_size * Index(sizeof(T)) > kPassBytes / samples)
      samples /= 2;
    if (patches.sample_size > INT32_MAX)
      throw std::invalid_argument("a padded sample is too large");
    return samples;
  }
};

// Adds each block's share to the weight's and the bias's gradients, and writes the input's.
template <class T>
class SparseGradients {
  using V = Vec<T>;
  static constexpr Index N = kLanes<T>;

 public:
  // `weights` has a patch for each output channel.
  SparseGradients(const SparseProblem<T>& problem, const T* weights)
      : problem_(problem),
        patches_(problem.patches),
        weights_(weights),
        windows_(problem.windows.size()),
        pitch_(round_up(windows_, N)),
        list_pitch_(problem.block_samples * windows_ + 2 * N),
        counts_(problem.outputs) {
    if (problem.gradients.weight.data) input_.zeros(problem.block_samples * patches_.sample_size);
    to_output_.reserve(checked_product(problem.outputs, pitch_));
    values_.reserve(checked_product(problem.outputs, list_pitch_));
    places_.reserve(checked_product(problem.outputs, list_pitch_));
  }

  // `totals` has a patch for each output channel, and then the bias's gradient.
  void add(Index block, double* totals) {
    const Gradients<T>& gradients = problem_.gradients;
    const Index first = block * problem_.block_samples, size = patches_.sample_size;
    const Index samples = std::min(problem_.block_samples, problem_.conv.input.size[0] - first);
    std::fill(counts_.begin(), counts_.end(), 0);
    for (Index n = 0; n < samples; ++n) list(first + n, n * size);
    sum_lists(totals + problem_.outputs * patches_.size());
    for (Index n = 0; n < samples; ++n) {
      const Matrix<const T> sample = channels_of(problem_.conv.input, first + n);
      // The bias's total carries the news of a NaN or an Inf.
      if (!all_finite(sample.data, sample.rows * sample.cols))
        totals[problem_.outputs * patches_.size()] = kInfinity;
      if (gradients.weight.data) patches_.pack(first + n, input_.data() + n * size);
    }
    if (gradients.weight.data)
      for_each_pass(
          [&](auto count, Winners<T> winners, Index group, const Index* vectors, Index at) {
            sum_patches<count()>(winners, input_.data() + group, vectors, totals + at);
          });
    if (!gradients.input.data) return;
    T* const to_input = to_input_.zeros(samples * size);
    for_each_pass([&](auto count, Winners<T> winners, Index group, const Index* vectors, Index at) {
      add_to_patches<count()>(winners, to_input + group, vectors, weights_ + at);
    });
    for (Index n = 0; n < samples; ++n)
      patches_.unpack(to_input + n * size, gradients.input, first + n);
  }

 private:
  // Appends the winners of a sample that is packed at `start`, if their gradients are not zero.
  void list(Index sample, Index start) {
    gather(channels_of(problem_.gradients.output, sample), to_output_.data(), pitch_, pitch_);
    const Index *const windows = problem_.windows.data(), *const taps = problem_.taps.data();
    const T limit = problem_.pooling.taps();
    for (Index o = 0; o < problem_.outputs; ++o) {
      const T* const won = problem_.winners.at(sample, o, 0, 0);
      const T* const to_output = to_output_.data() + o * pitch_;
      T* const values = values_.data() + o * list_pitch_ + counts_[o];
      int32_t* const places = places_.data() + o * list_pitch_ + counts_[o];
      Index count = 0;
      for (Index i = 0; i < windows_; i += N) {
        const V tap = load_padded(won, i, windows_);
        const V value = (tap >= 0) & (tap < limit) ? load(to_output + i) : V{};
        count += list_nonzero<T>(value, i, values + count, places + count);
      }
      for (Index k = 0; k < count; ++k)
        places[k] = start + windows[places[k]] + taps[Index(won[places[k]])];
      counts_[o] += count;
    }
  }

  void sum_lists(double* totals) const {
    for (Index o = 0; o < problem_.outputs; ++o) {
      T* const values = values_.data() + o * list_pitch_;
      store(values + counts_[o], V{});
      Vec<double> sum{};
      for (Index k = 0; k < counts_[o]; k += kLanes<double>) sum += load_as_double(values + k);
      totals[o] += reduce(sum, std::plus<double>());
    }
  }

  // Calls body(a constant count of vectors, an output channel's winners, where its group is packed,
  // the vectors' offsets, where they start in a patch for each output channel).
  template <class Body>
  void for_each_pass(Body&& body) const {
    const Index rows = problem_.conv.group_outputs();
    for (Index group = 0; group < problem_.conv.groups; ++group)
      in_even_pieces(patches_.vectors.size(), kMostVectors, [&](Index first, Index size) {
        with_constant<kMostVectors>(size, [&](auto count) {
          for (Index o = group * rows; o < (group + 1) * rows; ++o)
            body(count,
                 {values_.data() + o * list_pitch_, places_.data() + o * list_pitch_, counts_[o]},
                 group * patches_.group_size, &patches_.vectors[first],
                 o * patches_.size() + first * N);
        });
      });
  }

  const SparseProblem<T>& problem_;
  const Patches<T>& patches_;
  const T* const weights_;
  const Index windows_, pitch_, list_pitch_;
  std::vector<Index> counts_;
  Buffer<T> input_, to_input_, to_output_, values_;
  Buffer<int32_t> places_;
};

// `gradients.output` is that of the maxima before the activation. False if an operand or a gradient
// is not finite: the zeros that are passed over here would then have made NaNs.
template <class T>
bool sparse_gradients(const Convolution<T>& conv, Pooling pooling, Array<const T> winners,
                      const Gradients<T>& gradients, Threads threads) {
  const SparseProblem<T> problem{conv, pooling, winners, gradients};
  const Patches<T>& patches = problem.patches;
  const Index outputs = problem.outputs, size = checked_product(outputs, patches.size());
  if (!all_finite(conv.weight.data, outputs * conv.group_inputs() * conv.y.kernel * conv.x.kernel))
    return false;
  Buffer<T> weight_room;
  T* const weights = gradients.input.data ? weight_room.zeros(size) : nullptr;
  if (weights)
    patches.for_each_weight([&](Index i, Index at) { weights[at] = conv.weight.data[i]; });
  Buffer<double> buffer;
  const double* const totals =
      sum_blocks(threads, ceil_div(conv.input.size[0], problem.block_samples), size + outputs,
                 buffer, [&] { return SparseGradients<T>(problem, weights); });
  if (gradients.weight.data)
    patches.for_each_weight([&](Index i, Index at) { gradients.weight.data[i] = totals[at]; });
  for (Index o = 0; gradients.bias.data && o < outputs; ++o)
    *gradients.bias.at(0, o, 0, 0) = totals[size + o];
  return all_finite(totals + size, outputs);
}

}  // namespace boxconv::BOXCONV_ISA::pooling
