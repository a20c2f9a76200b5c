// A map's spread is the rms distance of its vectors from their mean, or the length of its only one.
// A tolerance is a share of it, so it is kept current as vectors are replaced, and so is that of
// each region.
#pragma once

#include <cmath>
#include <functional>
#include <mutex>

#include "palette/memory/problem.h"
#include "palette/rows.h"

namespace boxconv::BOXCONV_ISA {

// What one thread has to add to a kept map's statistics.
template <class T>
class Moments {
 public:
  Moments(const palette::KeptMap<T>& map, std::mutex& adding)
      : map_(map), cols_(map.table.cols), adding_(adding) {
    if (map.statistics.data) room_.zeros(map.regions.per_sample() * (2 * cols_ + 1));
  }
  ~Moments() { hand_in(); }

  // The vectors that follow lie in this region.
  BOXCONV_INLINE void turn_to(Index region) {
    const Index count = map_.regions.per_sample();
    if (region < first_ || region >= first_ + count) hand_in(), first_ = region - region % count;
    sums_ = room_.data() + (region - first_) * (2 * cols_ + 1);
    touched_ |= uint64_t(1) << (region - first_);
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
    if (!touched_) return;
    const std::lock_guard<std::mutex> lock(adding_);
    for (; touched_; touched_ &= touched_ - 1) {
      const Index region = __builtin_ctzll(touched_), size = 2 * cols_ + 1;
      double *const from = room_.data() + region * size, *const to =
                                                             map_.statistics[first_ + region];
      for (Index i = 0; i < size; ++i) to[i] += std::exchange(from[i], 0);
    }
  }

  const palette::KeptMap<T>& map_;
  const Index cols_;
  std::mutex& adding_;
  Buffer<double> room_;  // for each region of one sample
  double* sums_ = nullptr;
  Index first_ = 0;       // of that sample's regions
  uint64_t touched_ = 0;  // a bit for each of them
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
  for (Index region = 0; region < map.statistics.rows; ++region)
    std::fill_n(map.statistics[region], 2 * map.table.cols + palette::kLimit, 0.0);
  share_vectors(map, map.samples * map.area(), threads,
                [&](Moments<T>& moments, Index i, Index end) {
                  while (i < end) {
                    const auto [region, next] = map.regions.stretch_at(i);
                    moments.turn_to(region);
                    for (; i < std::min(next, end); ++i) moments.add(map.at(i), 1);
                  }
                });
}

// The sum of `count` terms. term(i, lanes) gives so many of them from the i-th on, as a vector.
template <class Term>
double sum_over(Index count, Term&& term) {
  Vec<double> sum{};
  for (Index i = 0; i < count; i += kLanes<double>) sum += term(i, lanes_for<double>(count - i));
  return reduce(sum, std::plus<double>());
}

// Brings each region's limit in line with its spread and its sample's. Gives the regions whose
// limit has fallen.
template <class T>
std::vector<Index> set_limits(const palette::KeptMap<T>& map, Threads threads) {
  // A limit aims below what is allowed, or every slight fall of a spread would lower it. A region's
  // spread swings far more than a sample's, as things move in and out. These are squared factors.
  constexpr double kSampleAim = 0.95 * 0.95, kRegionAim = 2 * 2, kRegionAllowed = 3 * 3;
  const Index cols = map.table.cols, regions = map.regions.per_sample();
  auto squares_of = [&](const double* row) {
    return sum_over(cols, [&](Index c, int n) { return load_first(row + cols + c, n); });
  };
  // The squared tolerance times the squared spread.
  auto share_of = [&](const double* row, double squares) {
    const double count = row[2 * cols + palette::kCounted];
    const double of_mean = sum_over(
        cols, [&](Index c, int n) { return load_first(row + c, n) * load_first(row + c, n); });
    const double variance =
        map.area() == 1 ? squares : (squares * (1 - 1e-9) - of_mean / count) / count;
    return variance > 0 && std::isfinite(variance) ? map.tolerance * map.tolerance * variance : 0;
  };
  for (Index region = 0; region < map.statistics.rows; ++region)
    // Once huge values have left, their rounding would swamp what remains.
    if (!(squares_of(map.statistics[region]) >= 1e-4 * map.statistic(region, palette::kPeak)))
      add_up(map, threads);
  std::vector<Index> fallen;
  Buffer<double> room;
  for (Index first = 0; first < map.statistics.rows; first += regions) {
    double* __restrict const sample = room.zeros(2 * cols + 1);
    for (Index region = first; region < first + regions; ++region)
      for (Index i = 0; i <= 2 * cols; ++i) sample[i] += map.statistics[region][i];
    const double of_sample = share_of(sample, squares_of(sample));
    for (Index region = first; region < first + regions; ++region) {
      const double squares = squares_of(map.statistics[region]);
      const double own = share_of(map.statistics[region], squares);
      const double aim = std::min(kSampleAim * of_sample, kRegionAim * own);
      double& limit = map.statistic(region, palette::kLimit);
      const bool is_too_high = limit > std::min(of_sample, kRegionAllowed * own);
      if (is_too_high || limit < aim) limit = aim;
      if (is_too_high) fallen.push_back(region);
      double& peak = map.statistic(region, palette::kPeak);
      peak = std::max(peak, squares);
    }
  }
  return fallen;
}

template <class T>
void measure(const palette::KeptMap<T>& map, Threads threads) {
  add_up(map, threads);
  set_limits(map, threads);
}

}  // namespace boxconv::BOXCONV_ISA
