// What the sweeps share. Each goes down a tile, scattering impulses and integrating the rows that
// are complete.
#pragma once

#include "boxlets/integrate/integrate.h"
#include "boxlets/scatter/scatter.h"

namespace boxconv::BOXCONV_ISA {

// A tile of the output. Channels count from the group's first.
template <class T>
struct Target {
  T* data;
  Index first_channel, rows, cols;
  Index channel_step, row_step, col_step;
  bool adding = false;

  Target(const Convolution<T>& conv, const Tile& tile)
      : first_channel(tile.group * conv.group_outputs()),
        rows(tile.y.count),
        cols(tile.x.count),
        channel_step(conv.output.stride[1]),
        row_step(rows > 1 ? conv.output.stride[2] * conv.y.out_step : 0),
        col_step(cols > 1 ? conv.output.stride[3] * conv.x.out_step : 1) {
    data = conv.output.at(tile.sample, first_channel, tile.y.first, tile.x.first);
  }

  Line<T> line(Index channel, Index y) const {
    return {data + channel * channel_step + y * row_step, cols, col_step, adding};
  }
};

template <class T>
struct TileJob {
  const Convolution<T>& conv;
  const Window<T>& window;
  const Impulses<T>& impulses;
  Index group;
  Target<T> target;
  const T *unit, *bias;  // for Finish, per channel of the target, with a vector of slack

  template <class A>
  Finish<T, A> finish(Index channel) const {
    return {splat(unit[channel]), splat(bias[channel])};
  }
};

}  // namespace boxconv::BOXCONV_ISA
