// The plain sum of products, for tiles where running sums would spread a NaN or drift too far.
#pragma once

#include "tiles/sweep.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
void convolve_directly(const TileJob<T>& job) {
  const Convolution<T>& conv = job.conv;
  const Index width = job.tile.x.count, channels = conv.group_inputs();
  Buffer<double> row_buffer, sums_buffer;
  for (Index output = job.first_output(); output < job.first_output() + conv.group_outputs();
       ++output)
    for (Index y = 0; y < job.tile.y.count; ++y) {
      double* __restrict sums = sums_buffer.zeros(width);
      for (Index plane = 0; plane < conv.planes(); ++plane) {
        const Phase<T>& phase = job.window.phases[plane / channels];
        const T* last_tap = job.weights.taps(output, plane) + conv.y.taps * conv.x.taps - 1;
        for (Index i = 0; i < phase.taps_y; ++i) {
          // Padding takes part, as zeros: it matters under a NaN weight.
          double* __restrict row = row_buffer.zeros(job.window.cols);
          if (!phase.empty() && y + i >= phase.y.begin && y + i < phase.y.end)
            std::copy_n(phase.row(plane % channels, y + i), phase.x.size(), row + phase.x.begin);
          for (Index j = 0; j < phase.taps_x; ++j) {
            const double weight = last_tap[-i * conv.x.taps - j];
            for (Index x = 0; x < width; ++x) sums[x] += weight * row[x + j];
          }
        }
      }
      T* to = job.output_row(output, y);
      for (Index x = 0; x < width; ++x)
        to[x * job.output_stride()] = T(sums[x] + job.weights.bias[output]);
    }
}

}  // namespace boxconv::BOXCONV_ISA
