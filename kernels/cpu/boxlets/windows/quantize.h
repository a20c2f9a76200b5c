// Step 1, quantize: the pixels that a tile reads, with their channels in the lanes of vectors.
#pragma once

#include "boxlets/quantize/planes.h"
#include "boxlets/tiling.h"
#include "boxlets/windows/layout.h"
#include "shared/gather.h"

namespace boxconv::BOXCONV_ISA::windows {

// The outputs of a tile read only every dilation-th pixel. Among those, the kernel has no gaps, and
// the windows lie `step` apart.
struct Side {
  Index outputs = 0, step = 0, size = 0;
  Index begin = 0, end = 0, first_input = 0;  // of the pixels inside the image

  Side() = default;
  Side(const Axis& axis, Span span, bool whole_image)
      : outputs(span.count), step(axis.tap_step), size((outputs - 1) * step + axis.kernel) {
    // A box may reach past the last window.
    if (whole_image) size = std::max(size, axis.pad + axis.in_size);
    const Index origin = span.first * axis.stride - axis.pad;
    begin = std::clamp<Index>(ceil_div(-origin, axis.dilation), 0, size);
    end = std::clamp<Index>(ceil_div(axis.in_size - origin, axis.dilation), begin, size);
    first_input = origin + begin * axis.dilation;
  }
  Index inside() const { return end - begin; }
};

template <class T>
class Pixels {
  static constexpr Index N = kLanes<T>;

 public:
  Side y, x;

  explicit Pixels(const Layout<T>& layout)
      : layout_(layout), quantizer_(conv_.y.in_size, conv_.x.in_size, conv_.quadtree) {}

  // [row][column][vector of channels], with zeros for the padding and in the spare lanes.
  Vec<T>* at(Index row, Index col) const {
    return data_.data() + (row * x.size + col) * layout_.input_vectors;
  }
  Index vectors() const { return checked_product(y.size, x.size, layout_.input_vectors); }

  // With a threshold, the tile must be the whole map.
  void read(const Tile& tile) {
    const bool quantizes = conv_.quadtree.threshold > 0;
    y = {conv_.y, tile.y, quantizes};
    x = {conv_.x, tile.x, quantizes};
    if (y.inside() < y.size || x.inside() < x.size) data_.zeros(vectors());
    else data_.reserve(vectors());
    if (y.inside() == 0 || x.inside() == 0) return;
    const Array<const T>& input = conv_.input;
    const Index pitch = layout_.input_vectors * N;
    const Index col_stride = x.inside() > 1 ? input.stride[3] * conv_.x.dilation : 1;
    for (Index row = 0; row < y.inside(); ++row) {
      const T* const from = input.at(tile.sample, tile.group * layout_.inputs,
                                     y.first_input + row * conv_.y.dilation, x.first_input);
      gather<T>({from, x.inside(), layout_.inputs, col_stride, input.stride[1]},
                reinterpret_cast<T*>(at(y.begin + row, x.begin)), pitch, pitch);
    }
    for (Index v = 0; quantizes && v < layout_.input_vectors; ++v)
      quantizer_.quantize(at(y.begin, x.begin) + v, x.size * layout_.input_vectors,
                          layout_.input_vectors);
  }

 private:
  const Layout<T>& layout_;
  const Convolution<T>& conv_ = layout_.conv;
  PlaneQuantizer<T> quantizer_;
  Buffer<Vec<T>> data_;
};

}  // namespace boxconv::BOXCONV_ISA::windows
