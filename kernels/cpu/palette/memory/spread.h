// A map's spread is the rms distance of its vectors from their mean, or the length of its only one.
// A tolerance is a share of it, so it is kept current as vectors are replaced.
#pragma once

#include <cmath>
#include <mutex>

#include "palette/memory/problem.h"
#include "palette/rows.h"

namespace boxconv::BOXCONV_ISA {

// What one thread has to add to a kept map's statistics.
template <class T>
class Moments {
 public:
  Moments(const palette::KeptMap<T>& map, std::mutex& adding)
      : map_(map), cols_(map.table.cols), adding_(adding), sums_(room_.zeros(2 * cols_ + 1)) {}
  ~Moments() { hand_in(); }

  BOXCONV_INLINE void turn_to(Index sample) {
    if (sample != sample_) hand_in(), sample_ = sample;
  }

  // For the pairs whose bits are set in `chosen`. They have to be finite.
  void replace(const T* const* old, const T* const* fresh, uint32_t chosen) {
    constexpr int N = kLanes<double>;
    Index c = 0;
    for (; c + 2 * N <= cols_; c += 2 * N) {
      Vec<double> sums[2] = {}, squares[2] = {};
      for_each_bit(chosen, [&](int i) BOXCONV_INLINED {
        BOXCONV_UNROLL
        for (int j = 0; j < 2; ++j) {
          const auto a = load_as_double(old[i] + c + j * N),
                     b = load_as_double(fresh[i] + c + j * N);
          sums[j] += b - a;
          squares[j] = multiply_add(b - a, b + a, squares[j]);
        }
      });
      for (int j = 0; j < 2; ++j) {
        double* const to = sums_ + c + j * N;
        store(to, load(to) + sums[j]);
        store(to + cols_, load(to + cols_) + squares[j]);
      }
    }
    for (; c < cols_; ++c) {
      double sum = 0, square = 0;
      for_each_bit(chosen, [&](int i) BOXCONV_INLINED {
        const double a = old[i][c], b = fresh[i][c];
        sum += b - a, square += (b - a) * (b + a);
      });
      sums_[c] += sum, sums_[cols_ + c] += square;
    }
  }

  // `sign` is 1 to count the vector, and -1 to take it out.
  void add(const T* __restrict vector, double sign) {
    int spoiled = 0;
    for (Index c = 0; c < cols_; ++c) spoiled |= vector[c] * 0 != 0;
    if (spoiled) return;
    double* __restrict const sums = sums_, * __restrict const squares = sums_ + cols_;
    for (Index c = 0; c < cols_; ++c) {
      sums[c] += sign * vector[c];
      squares[c] += sign * vector[c] * vector[c];
    }
    sums_[2 * cols_ + palette::kCounted] += sign;
  }

 private:
  void hand_in() {
    if (sample_ < 0) return;
    const std::lock_guard<std::mutex> lock(adding_);
    for (Index i = 0; i <= 2 * cols_; ++i)
      map_.statistics[sample_][i] += std::exchange(sums_[i], 0);
  }

  const palette::KeptMap<T>& map_;
  const Index cols_;
  std::mutex& adding_;
  Buffer<double> room_;
  double* const sums_;
  Index sample_ = -1;
};

// Calls body(moments, begin, end) on pieces of [0, count), on all threads.
template <class T, class Body>
void share_vectors(const palette::KeptMap<T>& map, Index count, Threads threads, Body&& body) {
  const Index piece = std::clamp<Index>(16384 / map.table.cols, 8, 2048);
  std::mutex adding;
  share_tasks(threads, ceil_div(count, piece), [&](auto for_each_task) {
    Moments<T> moments(map, adding);
    for_each_task(
        [&](Index task) { body(moments, task * piece, std::min(count, (task + 1) * piece)); });
  });
}

template <class T>
void add_up(const palette::KeptMap<T>& map, Threads threads) {
  for (Index n = 0; n < map.samples; ++n)
    std::fill_n(map.statistics[n], 2 * map.table.cols + palette::kLimit, 0.0);
  share_vectors(map, map.samples * map.area, threads, [&](Moments<T>& moments, Index i, Index end) {
    for (; i < end; ++i) {
      moments.turn_to(uint32_t(i) / uint32_t(map.area));
      moments.add(map.at(i), 1);
    }
  });
}

// Brings each sample's limit in line with its spread. True if one has fallen.
template <class T>
bool set_limits(const palette::KeptMap<T>& map, Threads threads) {
  // A limit stays a little below what is allowed, or every slight fall of the spread would lower
  // it.
  constexpr double kShareOfAllowed = 0.95 * 0.95;
  const Index cols = map.table.cols;
  auto squares_of = [&](Index n) {
    return std::accumulate(map.statistics[n] + cols, map.statistics[n] + 2 * cols, 0.0);
  };
  for (Index n = 0; n < map.samples; ++n)
    // Once huge values have left, their rounding would swamp what remains.
    if (!(squares_of(n) >= 1e-4 * map.statistic(n, palette::kPeak))) add_up(map, threads);
  bool has_fallen = false;
  for (Index n = 0; n < map.samples; ++n) {
    const double* const sums = map.statistics[n];
    const double count = map.statistic(n, palette::kCounted), squares = squares_of(n);
    const double of_mean = std::inner_product(sums, sums + cols, sums, 0.0) / count;
    const double variance = map.area == 1 ? squares : (squares * (1 - 1e-9) - of_mean) / count;
    const double allowed =
        variance > 0 && std::isfinite(variance) ? map.tolerance * map.tolerance * variance : 0;
    double &limit = map.statistic(n, palette::kLimit), &peak = map.statistic(n, palette::kPeak);
    has_fallen |= limit > allowed;
    if (limit > allowed || limit < kShareOfAllowed * allowed) limit = kShareOfAllowed * allowed;
    peak = std::max(peak, squares);
  }
  return has_fallen;
}

template <class T>
void measure(const palette::KeptMap<T>& map, Threads threads) {
  add_up(map, threads);
  set_limits(map, threads);
}

}  // namespace boxconv::BOXCONV_ISA
