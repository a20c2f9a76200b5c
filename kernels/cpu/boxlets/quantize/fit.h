// The polynomial of one box, from summed moments (equation 7 of the paper).
//
// Moments are taken from the box's top left pixel, in both position and value. They stay small on
// an input with an offset, and are exactly zero on a flat one.
// boxconv/layer/reference/fit.py repeats this arithmetic operation by operation.
#pragma once

#include <cmath>
#include <vector>

#include "shared/problem.h"

namespace boxconv {

// What depends on a side's length alone.
struct Side {
  Index length;
  double center, per_pixel, per_spread;  // 1 / length, 1 / sum((i - center)^2)

  static std::vector<Side> up_to(Index longest) {
    std::vector<Side> sides(longest + 1);
    for (Index n = 1; n <= longest; ++n)
      sides[n] = {n, (n - 1) / 2.0, 1.0 / n, n > 1 ? 12.0 / (n * (n * n - 1)) : 0.0};
    return sides;
  }
};

struct Constant {
  double sum = 0, squares = 0;

  void add_pixel(double v, Index) {
    sum += v;
    squares += v * v;
  }
  void add_row(const Constant& row, Index) {
    sum += row.sum;
    squares += row.squares;
  }
  double mean(const Side& h, const Side& w) const { return sum * (h.per_pixel * w.per_pixel); }
  double error(const Side& h, const Side& w) const { return squares - sum * mean(h, w); }

  template <class T, class Paint>
  void paint(const Side& h, const Side& w, Array<const T> box, Paint&& paint) const {
    const double value = h.length * w.length == 1 ? *box.data : *box.data + mean(h, w);
    for (Index i = 0; i < h.length; ++i)
      for (Index j = 0; j < w.length; ++j) paint(i, j, value);
  }
};

// 1, x, y and xy, which are orthogonal about the center of the box.
struct Bilinear : Constant {
  double sum_x = 0, sum_y = 0, sum_xy = 0;

  void add_pixel(double v, Index x) {
    Constant::add_pixel(v, x);
    sum_x += v * x;
  }
  void add_row(const Bilinear& row, Index y) {
    Constant::add_row(row, y);
    sum_x += row.sum_x;
    sum_y += row.sum * y;
    sum_xy += row.sum_x * y;
  }

  struct Slopes {
    double x, y, xy, explained;
  };
  Slopes slopes(const Side& h, const Side& w) const {
    const double x = sum_x - w.center * sum, y = sum_y - h.center * sum;
    const double xy = (sum_xy - w.center * sum_y) - h.center * x;
    const double bx = x * (h.per_pixel * w.per_spread), by = y * (h.per_spread * w.per_pixel);
    const double bxy = xy * (h.per_spread * w.per_spread);
    return {bx, by, bxy, x * bx + y * by + xy * bxy};
  }
  double error(const Side& h, const Side& w) const {
    return Constant::error(h, w) - slopes(h, w).explained;
  }

  // Coefficients are rounded to 46 bits of the surface's size. Evaluating and differentiating it
  // are then exact, and the impulses inside the box cancel to zero, not to noise.
  template <class T, class Paint>
  void paint(const Side& h, const Side& w, Array<const T> box, Paint&& paint) const {
    if (h.length <= 2 && w.length <= 2) {  // the fit is exact
      for (Index i = 0; i < h.length; ++i)
        for (Index j = 0; j < w.length; ++j) paint(i, j, *box.at(0, 0, i, j));
      return;
    }
    const Slopes s = slopes(h, w);
    const Index i0 = h.length / 2, j0 = w.length / 2;
    const double di = i0 - h.center, dj = j0 - w.center;
    double c[4] = {(*box.data + mean(h, w)) + (s.x * dj + s.y * di + s.xy * (di * dj)),
                   s.x + s.xy * di, s.y + s.xy * dj, s.xy};
    int exponent;
    std::frexp(
        std::abs(c[0]) + std::abs(c[1]) * j0 + std::abs(c[2]) * i0 + std::abs(c[3]) * (i0 * j0),
        &exponent);
    const double quantum = std::ldexp(1.0, std::max(exponent - 46, -1000));
    for (double& coefficient : c) coefficient = std::nearbyint(coefficient / quantum) * quantum;
    for (Index i = 0; i < h.length; ++i)
      for (Index j = 0; j < w.length; ++j)
        paint(i, j, (c[0] + c[2] * (i - i0)) + (c[1] + c[3] * (i - i0)) * (j - j0));
  }
};

// The slack keeps a box whole whose error is the threshold but for rounding.
template <class Fit>
bool fits(const Fit& fit, const Side& h, const Side& w, double threshold) {
  return fit.error(h, w) - 1e-14 * fit.squares <= threshold;
}

}  // namespace boxconv
