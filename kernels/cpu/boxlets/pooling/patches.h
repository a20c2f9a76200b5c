// A patch is the part of the input that one output of a convolution reads. Here samples are copied
// into a padded form with their channels side by side, in which a patch is a few whole vectors.
#pragma once

#include "boxlets/pooling/pool.h"

namespace boxconv::BOXCONV_ISA::pooling {

// A packed sample is a row of planes, each with `width` channels of one group. That is a vector's
// worth, so that all vectors are aligned, unless over a third of the lanes would then be empty.
template <class T>
class Patches {
  static constexpr Index N = kLanes<T>;

  const Convolution<T>& conv_;
  const Axis &y_ = conv_.y, &x_ = conv_.x;
  const Index inputs_ = conv_.group_inputs();
  const Index width_ = 2 * round_up(inputs_, N) <= 3 * inputs_ ? N : inputs_;
  const Index planes_ = ceil_div(inputs_, width_);  // of a group
  const Index row_pitch_ = checked_product(padded_size(x_), width_);

 public:
  const Index plane_size = checked_product(padded_size(y_), row_pitch_);
  const Index group_size = checked_product(planes_, plane_size);
  // A patch's last vector may reach past its last plane.
  const Index sample_size = round_up(checked_product(conv_.groups, group_size), N) + N;
  // From a patch to the one below it, and to the one on its right.
  const Index row_step = checked_product(y_.stride, row_pitch_), col_step = x_.stride * width_;
  std::vector<Index> vectors;  // where each starts, from the start of its patch

  explicit Patches(const Convolution<T>& conv) : conv_(conv) {
    lanes_.resize(inputs_ * y_.kernel * x_.kernel);
    for (Index plane = 0; plane < planes_; ++plane)
      for (Index i = 0; i < y_.kernel; ++i)
        for (Index j = 0; j < x_.kernel; ++j)
          for (Index c = 0; c < channels_in(plane); ++c) {
            const Index place =
                plane * plane_size + i * y_.dilation * row_pitch_ + j * x_.dilation * width_ + c;
            if (vectors.empty() || place >= vectors.back() + N) vectors.push_back(place);
            lanes_[conv.weight.at(0, plane * width_ + c, i, j) - conv.weight.data] =
                (vectors.size() - 1) * N + place - vectors.back();
          }
  }

  // The lanes of a patch's vectors. Some of them may hold none of its taps.
  Index size() const { return vectors.size() * N; }

  // Calls body(a weight's offset in its tensor, its offset in one patch for each output channel).
  template <class Body>
  void for_each_weight(Body&& body) const {
    const Index depth = lanes_.size(), pitch = size();
    for (Index o = 0; o < conv_.weight.size[0]; ++o)
      for (Index k = 0; k < depth; ++k) body(o * depth + k, o * pitch + lanes_[k]);
  }

  // Leaves the padding as it is.
  void pack(Index sample, T* packed) const {
    for_each_row(conv_.input, sample, packed, [&](Matrix<const T> row, T* to) BOXCONV_INLINED {
      if (width_ == N) return gather(row, to, N, N);
      if (row.row_stride == width_ && (width_ == 1 || row.col_stride == 1))
        return void(std::copy_n(row.data, row.rows * width_, to));
      for (Index c = 0; c < row.cols; ++c)
        for (Index x = 0; x < row.rows; ++x)
          to[x * width_ + c] = row.data[x * row.row_stride + c * row.col_stride];
    });
  }

  void unpack(T* packed, const Array<T>& tensor, Index sample) const {
    for_each_row(tensor, sample, packed,
                 [&](Matrix<T> row, T* from) { spread(from, width_, row); });
  }

 private:
  static Index padded_size(const Axis& axis) {
    const Index read = (axis.out_size - 1) * axis.stride + (axis.kernel - 1) * axis.dilation + 1;
    return std::max(read, axis.pad + axis.in_size);
  }

  Index channels_in(Index plane) const { return std::min(width_, inputs_ - plane * width_); }

  // Calls body(a row's pixels by a plane's channels, where that row is packed).
  template <class U, class Body>
  BOXCONV_INLINE void for_each_row(const Array<U>& tensor, Index sample, T* packed,
                                   Body&& body) const {
    const Matrix<U> channels = channels_of(tensor, sample);
    // Rows without padding between them are taken as one, which fills more vectors.
    const Index joined = row_pitch_ == x_.in_size * width_ ? y_.in_size : 1;
    packed += y_.pad * row_pitch_ + x_.pad * width_;
    for (Index group = 0; group < conv_.groups; ++group)
      for (Index plane = 0; plane < planes_; ++plane)
        for (Index y = 0; y < y_.in_size; y += joined)
          body(transposed_part(channels, group * inputs_ + plane * width_, channels_in(plane),
                               y * x_.in_size, joined * x_.in_size),
               packed + group * group_size + plane * plane_size + y * row_pitch_);
  }

  std::vector<Index> lanes_;  // of each weight of one output channel, as they lie in memory
};

}  // namespace boxconv::BOXCONV_ISA::pooling
