// The four steps, tile by tile, and the guard on their rounding error.
//
// The error of a cumulative sum grows with all that lies above and to the left. A tile is halved
// when its expected or its observed drift is too large, and computed directly once it is tiny.
#pragma once

#include <mutex>

#include "tiles/channel_sweep.h"
#include "tiles/column_sweep.h"
#include "tiles/direct.h"
#include "tiles/pixel_sweep.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class TileWorker {
  // Shares of the tolerance: for the drift's standard deviation, and for the drift at a row's end.
  static constexpr double kExpectedShare = 0.15, kObservedShare = 0.35;
  // A window this small cannot drift far, and is spared the impulses that close it.
  static constexpr Index kUnwatchedCells = 256;
  static constexpr Index kSmallestTile = 4, kSmallestNonFiniteTile = 32;

 public:
  TileWorker(const Convolution<T>& conv, const Weights<T>& weights)
      : conv_(conv), weights_(weights), window_(conv) {}

  Tally tally;

  void convolve(const Tile& tile) {
    const Index outputs = tile.y.count * tile.x.count * conv_.group_outputs();
    if (outputs == 0) return;
    window_.read(tile);
    TileJob<T> job{conv_, weights_, window_, impulses_, tile, std::numeric_limits<T>::infinity()};
    const bool watched = window_.rows * window_.cols > kUnwatchedCells || order() > 1;
    impulses_.differentiate(window_, conv_.group_inputs(), conv_.input_order,
                            watched ? job.cells() : job.cells() - 1, watched);
    if (watched) job.allowance = kObservedShare * conv_.tolerance * impulses_.magnitude();

    const double drift = expected_drift();
    const double headroom = std::numeric_limits<T>::max() / 256;
    const bool finite = weights_.finite && std::isfinite(drift) &&
                        double(impulses_.magnitude()) * weights_.largest_sum < headroom;
    // The drift grows at least with the root of the area, which says how many parts are needed.
    const double parts =
        finite ? std::pow(drift / (kExpectedShare * conv_.tolerance), 2.0 / (2 * order() - 1)) : 2;
    const double smallest_window =
        double(std::min(kSmallestTile, tile.y.count) + conv_.y.taps - 1) *
        (kSmallestTile + conv_.x.taps - 1);
    const bool splitting_helps =
        weights_.finite &&
        std::max(tile.y.count, tile.x.count) > (finite ? kSmallestTile : kSmallestNonFiniteTile) &&
        (parts <= 2 || window_.rows * window_.cols / parts > smallest_window / 2);
    if (parts <= 1 && sweep(job)) {
      tally.impulses += impulses_.count;
      tally.boxlet_outputs += outputs;
    } else if (splitting_helps) {
      convolve_halves(tile, parts);
    } else {
      convolve_directly(job);
      tally.direct_outputs += outputs;
    }
  }

 private:
  int order() const { return conv_.input_order + conv_.kernel_order; }

  bool sweep(const TileJob<T>& job) {
    if (lanes_are_channels(conv_.method)) return channel_sweep_.run(job);
    return conv_.method == Method::columns ? column_sweep_.run(job) : pixel_sweep_.run(job);
  }

  // The drift's standard deviation, relative to max|input| * sum|weight|. Each addition to an
  // accumulator rounds it at random, and the accumulators' energy follows from that of the
  // impulses and the kernel.
  double expected_drift() const {
    constexpr double kRounding = 0.2 * std::numeric_limits<T>::epsilon();
    const double cells = double(window_.rows) * window_.cols;
    const double taps = conv_.kernel_order                  ? 4
                        : conv_.method == Method::separable ? conv_.y.taps
                                                            : conv_.y.taps * conv_.x.taps;
    const double additions = 2 + taps * impulses_.count / cells;
    const double energy = conv_.input_order ? double(impulses_.energy()) / conv_.planes() : cells;
    // Kernel impulses are few and small against sum|weight|; their drift is only observed.
    const double growth = conv_.kernel_order ? 1 : std::pow(cells / 3, order() - 1);
    return kRounding * weights_.concentration * std::sqrt(additions * energy) * growth;
  }

  void convolve_halves(const Tile& tile, double parts) {
    const bool across = tile.x.count > tile.y.count;
    Tile first = tile, second = tile;
    Span &head = across ? first.x : first.y, &tail = across ? second.x : second.y;
    head.count /= 2;
    tail.count -= head.count;
    tail.first += head.count * (across ? conv_.x : conv_.y).out_step;
    for (const Tile& half : {first, second}) {
      if (parts > 4 && std::max(half.y.count, half.x.count) > kSmallestTile)
        convolve_halves(half, parts / 2);
      else convolve(half);
    }
  }

  const Convolution<T>& conv_;
  const Weights<T>& weights_;
  Window<T> window_;
  Impulses<T> impulses_;
  PixelSweep<T> pixel_sweep_;
  ColumnSweep<T> column_sweep_;
  ChannelSweep<T> channel_sweep_;
};

template <class T>
Tally convolve(const Convolution<T>& conv, Threads threads) {
  const Weights<T> weights(conv, threads);
  const Tiling<T> tiles(conv);
  Tally total;
  std::mutex mutex;
  share_tasks(threads, tiles.count(), [&](auto for_each_task) {
    TileWorker<T> worker(conv, weights);
    for_each_task([&](Index task) { worker.convolve(tiles[task]); });
    const std::lock_guard<std::mutex> lock(mutex);
    total.impulses += worker.tally.impulses;
    total.boxlet_outputs += worker.tally.boxlet_outputs;
    total.direct_outputs += worker.tally.direct_outputs;
  });
  return total;
}

}  // namespace boxconv::BOXCONV_ISA
