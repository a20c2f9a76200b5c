// The window of the input that a tile of the output reads.
#pragma once

#include <vector>

#include "boxlets/quantize/quantize.h"
#include "boxlets/tiling.h"

namespace boxconv::BOXCONV_ISA {

// The part of a window's rows or columns that lies inside the image. The rest is padding.
struct Extent {
  Index begin, end, first_input;

  Extent(const Axis& axis, Span span, Index phase) {
    const Index origin = span.first * axis.stride + phase * axis.dilation - axis.pad;
    const Index length = span.count + axis.taps_in(phase) - 1;
    begin = std::clamp<Index>(ceil_div(-origin, axis.in_step), 0, length);
    end = std::clamp<Index>(ceil_div(axis.in_size - origin, axis.in_step), begin, length);
    first_input = origin + begin * axis.in_step;
  }
  Index size() const { return end - begin; }
};

// One phase of a window: a plane of quantized pixels per input channel.
template <class T>
struct Phase {
  Extent y, x;
  Index taps_y, taps_x;
  const T* data = nullptr;
  Index channel_pitch = 0, row_pitch = 0;
  bool in_place = false;  // in the input itself, and so not yet in the cache

  bool empty() const { return y.size() == 0 || x.size() == 0; }
  // Starts at column x.begin.
  const T* row(Index channel, Index r) const {
    return data + channel * channel_pitch + (r - y.begin) * row_pitch;
  }
};

template <class T>
class Window {
 public:
  explicit Window(const Convolution<T>& conv)
      : conv_(conv), quantizer_(conv.input, conv.quadtree) {}

  Index rows = 0, cols = 0;
  std::vector<Phase<T>> phases;

  void read(const Tile& tile) {
    rows = tile.y.count + conv_.y.taps - 1;
    cols = tile.x.count + conv_.x.taps - 1;
    phases.clear();
    for (Index py = 0; py < conv_.y.phases; ++py)
      for (Index px = 0; px < conv_.x.phases; ++px) {
        phases.push_back({{conv_.y, tile.y, py},
                          {conv_.x, tile.x, px},
                          conv_.y.taps_in(py),
                          conv_.x.taps_in(px)});
        if (!phases.back().empty()) locate(tile, phases.back());
      }
  }

  // Calls visit(phase, channel, r) for the rows inside the image.
  template <class Visit>
  void for_each_row(Visit&& visit) const {
    for (const Phase<T>& phase : phases)
      for (Index channel = 0; channel < conv_.group_inputs() && !phase.empty(); ++channel)
        for (Index r = phase.y.begin; r < phase.y.end; ++r) visit(phase, channel, r);
  }

  // Puts zeros in place of NaNs and of all that is larger than `ceiling`.
  void clear_above(T ceiling) {
    const Index pitch = round_up(cols, kLanes<T>), channels = conv_.group_inputs();
    T* to = cleared_.reserve(checked_product(conv_.planes(), rows, pitch));
    for (Phase<T>& phase : phases) {
      if (phase.empty()) continue;
      const Phase<T> from = phase;
      phase = {from.y, from.x, from.taps_y, from.taps_x, to, pitch, channels * pitch};
      for (Index r = from.y.begin; r < from.y.end; ++r)
        for (Index channel = 0; channel < channels; ++channel, to += pitch)
          for (Index x = 0; x < from.x.size(); x += kLanes<T>) {
            const Vec<T> v = load_padded(from.row(channel, r), x, from.x.size());
            store(to + x, vabs(v) <= ceiling ? v : Vec<T>{});
          }
    }
  }

 private:
  void locate(const Tile& tile, Phase<T>& phase) {
    const Array<const T>& input = conv_.input;
    const Index channels = conv_.group_inputs();
    const Region r{tile.sample,    tile.group * channels, channels,      phase.y.first_input,
                   phase.y.size(), phase.x.first_input,   phase.x.size()};
    if (quantizer_.size() > 1) {
      const Region whole = quantizer_.aligned(r);
      const T* pixels = quantizer_.quantize(whole);
      phase.channel_pitch = quantizer_.channel_pitch();
      phase.row_pitch = quantizer_.row_pitch();
      phase.data = pixels + (r.top - whole.top) * phase.row_pitch + (r.left - whole.left);
      return;
    }
    const T* corner = input.at(r.sample, r.first_channel, r.top, r.left);
    const Index row_stride = r.rows > 1 ? input.stride[2] * conv_.y.in_step : 0;
    const Index col_stride = r.cols > 1 ? input.stride[3] * conv_.x.in_step : 1;
    if (col_stride == 1) {
      phase.data = corner;
      phase.in_place = true;
      phase.channel_pitch = input.stride[1];
      phase.row_pitch = row_stride;
      return;
    }
    phase.channel_pitch = round_up(cols, kLanes<T>);
    phase.row_pitch = channels * phase.channel_pitch;
    T* copy = copies_.reserve(checked_product(conv_.planes(), rows, phase.channel_pitch)) +
              (phases.size() - 1) * rows * phase.row_pitch;
    for (Index y = 0; y < r.rows; ++y)
      gather<T>({corner + y * row_stride, channels, r.cols, input.stride[1], col_stride},
                copy + y * phase.row_pitch, phase.channel_pitch, phase.channel_pitch);
    phase.data = copy;
  }

  const Convolution<T>& conv_;
  Quantizer<T> quantizer_;
  Buffer<T> copies_, cleared_;
};

}  // namespace boxconv::BOXCONV_ISA
