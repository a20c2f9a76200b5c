// The four steps, tile by tile. Each tile gets the cheapest arithmetic that provably keeps the
// contract: integers, double, double in parts, or a plain sum of products.
#pragma once

#include <tuple>

#include "boxlets/guard/bound.h"
#include "boxlets/guard/direct.h"
#include "boxlets/guard/outliers.h"
#include "boxlets/guard/review.h"
#include "boxlets/tiles/channel_sweep.h"
#include "boxlets/tiles/heckbert_sweep.h"
#include "boxlets/tiles/pixel_sweep.h"
#include "boxlets/tiles/separable_sweep.h"
#include "boxlets/tiles/sparse_sweep.h"

namespace boxconv::BOXCONV_ISA {

// The weights in every shape that a tile may ask for.
template <class T>
struct PackedWeights {
  const Convolution<T>& conv;
  Threads threads;
  const Weights<T> weights{conv, threads};
  const Forms<T> forms{conv, weights};
  Table<T, FixedPoint<T>> fixed{conv, weights, conv.method};
  Table<T, double> whole{conv, weights, conv.method};
  Table<T, double> high{conv, weights, conv.method, Part::high};
  Table<T, double> low{conv, weights, conv.method, Part::low};
};

template <class T>
class TileWorker {
  using Fixed = FixedPoint<T>;

 public:
  explicit TileWorker(PackedWeights<T>& packed)
      : conv_(packed.conv), weights_(packed.weights), packed_(packed) {}

  Tally tally;

  void convolve(const Tile& tile) {
    if (outputs(tile) == 0) return;
    window_.read(tile);
    const bool has_form = conv_.method != Method::pixels && conv_.method != Method::channels;
    const Route asked{has_form, conv_.input_order}, plain{false, 1};
    const bool may_scatter = weights_.finite && conv_.plain_sum != PlainSum::everywhere;
    Outcome outcome = may_scatter ? attempt(tile, asked) : Outcome::costly;
    if (outcome == Outcome::too_large) return convolve_pieces(tile, bearable_area_);
    if (outcome == Outcome::inexact && (has_form || conv_.input_order > 1))
      outcome = attempt(tile, plain);
    if (outcome != Outcome::done) convolve_directly(tile);
  }

 private:
  struct Route {
    bool by_form;
    int input_order;
  };
  enum class Outcome { done, costly, inexact, too_large };

  Index outputs(const Tile& tile) const {
    return tile.y.count * tile.x.count * conv_.group_outputs();
  }

  // Leaves the window as it found it, unless the tile is done.
  Outcome attempt(const Tile& tile, Route route) {
    const Target<T> target(conv_, tile);
    if (!differentiate(target, route)) return Outcome::costly;
    const std::vector<Tile> spoiled = find_outliers(tile);
    double repair_cost = 0;
    for (const Tile& patch : spoiled) repair_cost += direct_.cost({conv_, patch});
    if (direct_where_cheaper_ && repair_cost > 0.7 * direct_.cost(target)) return Outcome::costly;
    if (!spoiled.empty()) window_.clear_above(ceiling_);
    const Tally before = tally;
    const Outcome outcome =
        spoiled.empty() || differentiate(target, route) ? sweep(tile, route) : Outcome::costly;
    if (outcome != Outcome::done) {
      if (!spoiled.empty()) window_.read(tile);
      return outcome;
    }
    for (const Tile& patch : spoiled) {
      window_.read(patch);
      convolve_directly(patch);
    }
    const Index redone = tally.direct_outputs - before.direct_outputs;
    tally.boxlet_outputs += outputs(tile) - redone;
    tally.impulses += impulses_.count;
    return outcome;
  }

  // False if there are so many impulses that the plain sum is faster.
  bool differentiate(const Target<T>& target, Route route) {
    Limit limit;
    if (direct_where_cheaper_ && !route.by_form) {
      limit.any = break_even(target, packed_.whole);
      const bool fixed = route.input_order == 1 && fixed_point_suffices(conv_, weights_, Range{});
      limit.binary = fixed ? break_even(target, packed_.fixed) : limit.any;
    }
    return limit.binary > 0 &&
           impulses_.differentiate(window_, conv_.group_inputs(), route.input_order, limit);
  }

  // The number of impulses at which a sweep takes as many cycles as the plain sum, roughly.
  template <class A>
  double break_even(const Target<T>& target, const Table<T, A>& table) const {
    const Block block = table.block;
    const double pixels = double(window_.rows) * window_.cols;
    const double outputs = pixels * round_up(conv_.group_outputs(), block.channels);
    const bool strided = block.channels == 1 && target.col_step != 1;
    const double fixed = outputs * (3.0 / kLanes<A> + 1.5 / kLanes<T> + 2 * strided) +
                         2 * pixels * conv_.planes() / kLanes<T>;
    const double sorting = 4.0 * (conv_.y.taps + block.rows - 1) / block.rows;
    // float64 mostly goes in parts, and the later passes read the output again.
    const double passes = std::is_same_v<T, A> && conv_.input_order == 1 ? 4 : 1;
    return (direct_.cost(target) / passes - fixed) /
           (12 + sorting + (kFixedPoint<A> ? 0.6 : 0.8) * block.products<A>(conv_));
  }

  // The parts of the tile that see an outlier.
  std::vector<Tile> find_outliers(const Tile& tile) {
    const Range& range = impulses_.range;
    const bool finite = std::isfinite(impulses_.mass);
    if (finite && range.largest <= kOutlierRatio * range.smallest) return {};
    ceiling_ = outlier_ceiling(window_);
    if (finite && range.largest <= ceiling_) return {};
    outliers_.find(window_, conv_.group_inputs(), ceiling_);
    return patches(conv_, tile, outliers_);
  }

  Outcome sweep(const Tile& tile, Route route) {
    const Range range = impulses_.range;
    const int order = route.input_order + (route.by_form ? conv_.kernel_order : 0);
    const bool plain = !route.by_form && order == 1;
    if (!std::isfinite(impulses_.mass) || !fits_in_double(weights_, range)) return Outcome::costly;
    if (plain && range.binary() && fixed_point_suffices(conv_, weights_, range)) {
      auto unit = [&](const KernelMeasures& k) { return range.largest / fixed_point_scale<T>(k); };
      sweep_with(packed_.fixed, job(tile, unit, true), 1);
      return Outcome::done;
    }
    double drift = route.by_form ? drift_bound(window_, impulses_.mass * packed_.forms.gain,
                                               packed_.forms.terms, order)
                                 : plain_drift(order);
    // Setting drift to zero can double it, and a form may be off by 0.3 of the tolerance.
    const double allowed = 0.3 * conv_.tolerance * range.largest;
    if (drift <= allowed) {
      const bool safe = small_everywhere(conv_, weights_, range, drift);
      const auto snapping = job(
          tile, [&](auto& k) { return safe ? drift * k.sum : 0; }, safe);
      if (route.by_form) sweep_forms(snapping);
      else sweep_with(packed_.whole, snapping, order);
      if (safe) return Outcome::done;
    } else if (!plain) {
      // Past order 1, the bound falls faster than the area.
      bearable_area_ = tile.y.count * tile.x.count * std::pow(allowed / drift, 1.0 / order);
      return order > 1 && bearable_area_ >= std::max<Index>(1024, weights_.area)
                 ? Outcome::too_large
                 : Outcome::inexact;
    } else if (drift = sweep_in_parts(tile); !(drift <= allowed)) {
      return Outcome::inexact;
    }
    const Target<T> target(conv_, tile);
    const double budget = direct_where_cheaper_ ? direct_.cost(target) : kInfinity;
    const Index redone = review_.run(target, drift, range.negative, budget);
    if (redone < 0) return Outcome::costly;
    tally.direct_outputs += redone;
    return Outcome::done;
  }

  double plain_drift(int order) const {
    // Where taps are summed across beforehand, a cell takes in a vector's columns more.
    const Index reach = conv_.y.taps * (conv_.x.taps + kLanes<double>);
    const Index terms = std::min(impulses_.count, conv_.planes() * reach);
    return drift_bound(window_, impulses_.mass, terms, order);
  }

  // For float64, which has no wider type. The high parts of pixels and taps are so short that their
  // sums are exact, and the rest is so small that its drift is. Returns the bound.
  double sweep_in_parts(const Tile& tile) {
    if constexpr (sizeof(T) == 4) return kInfinity;
    constexpr int kTapBits = Table<T, double>::kHighBits, kPixelBits = 52 - kTapBits;
    const double largest = impulses_.range.largest;
    const double grid = 1 / scale_for(impulses_.mass, kPixelBits - 1);
    const double low_taps = std::ldexp(1.001 * conv_.planes() * weights_.area, -kTapBits);
    TileJob<T> part = job(
        tile, [](auto&) { return 0; }, false);
    impulses_.differentiate(window_, conv_.group_inputs(), 1, {}, {Part::high, grid});
    if (impulses_.mass > std::ldexp(grid, kPixelBits) || low_taps > 0.5) return kInfinity;
    double drift = plain_drift(1) * low_taps + 4 * std::numeric_limits<T>::epsilon() * largest;
    sweep_with(packed_.high, part, 1);
    part.target.adding = true;
    sweep_with(packed_.low, part, 1);
    const Index count = impulses_.count;
    impulses_.differentiate(window_, conv_.group_inputs(), 1, {}, {Part::low, grid});
    if (impulses_.count > 0) sweep_with(packed_.whole, part, 1);
    drift += plain_drift(1);
    impulses_.count = count;
    return drift;
  }

  template <class Unit>
  TileJob<T> job(const Tile& tile, Unit&& unit, bool with_bias) {
    const Target<T> target(conv_, tile);
    const Index channels = conv_.group_outputs(), room = channels + kLanes<T>;
    T* const units = units_.zeros(2 * room);
    for (Index c = 0; c < channels; ++c)
      units[c] = unit(weights_.measures[target.first_channel + c]);
    const T* bias = with_bias ? &weights_.bias[target.first_channel] : units + room;
    return {conv_, window_, impulses_, tile.group, target, units, bias};
  }

  template <class A>
  void sweep_with(Table<T, A>& table, const TileJob<T>& job, int order) {
    if (conv_.method == Method::channels)
      std::get<ChannelSweep<T, A>>(sweeps_).run(job, table.filled());
    else std::get<PixelSweep<T, A>>(sweeps_).run(job, table.filled(), order);
  }

  void sweep_forms(const TileJob<T>& job) {
    for (Index channel = 0; channel < conv_.group_outputs(); ++channel) {
      const Form* forms = &packed_.forms.of(job.target.first_channel + channel, 0);
      if (conv_.method == Method::separable) separable_sweep_.run(job, forms, channel);
      else if (conv_.method == Method::sparse) sparse_sweep_.run(job, forms, channel);
      else heckbert_sweep_.run(job, forms, channel);
    }
  }

  void convolve_directly(const Tile& tile) {
    direct_.run(window_, {conv_, tile});
    tally.direct_outputs += outputs(tile);
  }

  // Halves the tile until its pieces are no larger than `area`.
  void convolve_pieces(const Tile& tile, double area) {
    const bool across = tile.x.count > tile.y.count;
    Tile first = tile, second = tile;
    Span &head = across ? first.x : first.y, &tail = across ? second.x : second.y;
    head.count /= 2;
    tail.count -= head.count;
    tail.first += head.count * (across ? conv_.x : conv_.y).out_step;
    for (const Tile& half : {first, second}) {
      if (half.y.count * half.x.count > area) convolve_pieces(half, area);
      else convolve(half);
    }
  }

  const Convolution<T>& conv_;
  const Weights<T>& weights_;
  PackedWeights<T>& packed_;
  const bool direct_where_cheaper_ = conv_.plain_sum == PlainSum::where_cheaper;
  Window<T> window_{conv_};
  Impulses<T> impulses_;
  std::tuple<PixelSweep<T, Fixed>, PixelSweep<T, double>, ChannelSweep<T, Fixed>,
             ChannelSweep<T, double>>
      sweeps_;
  SeparableSweep<T> separable_sweep_;
  SparseSweep<T> sparse_sweep_;
  HeckbertSweep<T> heckbert_sweep_;
  Direct<T> direct_{conv_, weights_};
  Review<T> review_{conv_, weights_, window_};
  Reach outliers_;
  T ceiling_ = 0;
  double bearable_area_ = 0;  // after Outcome::too_large
  Buffer<T> units_;
};

template <class T>
Tally convolve(const Convolution<T>& conv, Threads threads) {
  PackedWeights<T> packed{conv, threads};
  return for_each_tile<TileWorker<T>>(conv, threads, packed);
}

}  // namespace boxconv::BOXCONV_ISA
