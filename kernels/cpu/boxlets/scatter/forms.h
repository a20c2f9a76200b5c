// Kernels with structure: two factors, or a few impulses of their own.
#pragma once

#include "boxlets/scatter/tables.h"

namespace boxconv::BOXCONV_ISA {

struct KernelImpulse {
  Index row, col;
  double value;
};

// One plane of one output channel, flipped.
struct Form {
  std::vector<KernelImpulse> impulses;
  std::vector<double> row, column;  // the factors, with kMargin zeros on both sides
  // For the margins: running sums along the row, and of the column's taps that lie a band apart.
  std::vector<double> row_sums, column_sums;

  static constexpr Index kMargin = std::max(Block::kRows, Block::kVectors* kLanes<double>);
};

template <class T>
class Forms {
 public:
  double gain = 0;  // the most that a form's sum of absolute values is over its kernel's
  Index terms = 0;  // the most products that a sum takes in

  Forms(const Convolution<T>& conv, const Weights<T>& weights) : planes_(conv.planes()) {
    if (conv.method == Method::pixels || conv.method == Method::channels) return;
    for (Index output = 0; output < conv.weight.size[0]; ++output) {
      double sum = 0;
      Index count = 0;
      for (Index plane = 0; plane < planes_; ++plane) {
        Form& form = forms_.emplace_back();
        if (conv.method == Method::separable) {
          const double* last = conv.kernel_form.at(output, plane, 0, conv.y.taps + conv.x.taps - 1);
          const Index step = conv.kernel_form.stride[3];
          sum += reverse(last, step, conv.x.taps, form.row) *
                 reverse(last - conv.x.taps * step, step, conv.y.taps, form.column);
          count += conv.y.taps + conv.x.taps + kLanes<double>;
          form.row_sums = running_sums(form.row, 1);
          form.column_sums = running_sums(form.column, Block::kRows);
        } else {
          sum += list(conv.kernel_form, output, plane, form.impulses);
          count += form.impulses.size();
        }
      }
      if (sum > 0) gain = std::max(gain, sum / weights.measures[output].sum);
      terms = std::max(terms, count);
    }
  }

  const Form& of(Index output, Index plane) const { return forms_[output * planes_ + plane]; }

 private:
  static std::vector<double> running_sums(std::vector<double> taps, size_t step) {
    for (size_t i = step; i < taps.size(); ++i) taps[i] += taps[i - step];
    return taps;
  }

  // Both return the sum of absolute values.
  static double reverse(const double* last, Index step, Index count, std::vector<double>& to) {
    to.resize(count + 2 * Form::kMargin);
    double sum = 0;
    for (Index i = 0; i < count; ++i) sum += std::abs(to[Form::kMargin + i] = last[-i * step]);
    return sum;
  }

  static double list(Array<const double> form, Index output, Index plane,
                     std::vector<KernelImpulse>& to) {
    double sum = 0;
    for (Index i = 0; i < form.size[2]; ++i)
      for (Index j = 0; j < form.size[3]; ++j)
        if (const double value = *form.at(output, plane, i, j); value != 0) {
          to.push_back({i, j, value});
          sum += std::abs(value);
        }
    return sum;
  }

  Index planes_;
  std::vector<Form> forms_;
};

}  // namespace boxconv::BOXCONV_ISA
