// For kernels of rank 1, in two passes. A row's impulses take the row factor, which gives pieces of
// a line where they reach. Blocks of sums then take those pieces times the column factor.
#pragma once

#include "boxlets/scatter/forms.h"
#include "boxlets/tiles/bands.h"

namespace boxconv::BOXCONV_ISA {

template <class T>
class SeparableSweep {
  using V = Vec<double>;
  static constexpr int N = kLanes<double>, kRows = Block::kRows, kVectors = Block::kVectors;
  static constexpr int kCols = kVectors * N;

 public:
  void run(const TileJob<T>& job, const Form* forms, Index channel) {
    with_constant<2>(job.conv.input_order,
                     [&](auto order) { sweep<order()>(job, forms, channel); });
  }

 private:
  // Summed across, vector by vector.
  struct Piece {
    V values[kVectors];
  };
  struct Source {
    int32_t row, plane;
  };
  // A ring of the pieces that may still reach one column of blocks.
  struct Column {
    Index oldest, next;
  };

  template <int Order>
  void sweep(const TileJob<T>& job, const Form* forms, Index channel) {
    const Index halo = job.conv.y.taps - 1, rows = job.window.rows;
    const Index left = job.conv.x.taps - 1;
    blocks_ = ceil_div(left, kCols) + ceil_div(job.target.cols, kCols);
    // Odd, so that the columns do not share cache sets.
    room_ = (checked_product(halo + kRows, job.conv.planes()) + 1) | 1;
    pieces_.reserve(checked_product(blocks_, room_));
    sources_.reserve(blocks_ * room_);
    columns_.zeros(blocks_);
    const double** const factors = factors_.reserve(job.conv.planes());
    V* const above = zero_vectors(above_, Order * kVectors * blocks_);
    for (Index top = first_band(halo, kRows, Order == 1), r = 0; top < rows; top += kRows) {
      for (; r < std::min(top + kRows, rows); ++r)
        job.impulses.for_each_run(r, [&](Index plane, Run run) {
          scatter_across<Order == 1>(run, {int32_t(r), int32_t(plane)}, forms[plane], left);
        });
      for (Index plane = 0; plane < job.conv.planes(); ++plane) {
        const Form& form = forms[plane];
        factors[plane] = (Order == 1 && top < halo ? form.column_sums : form.column).data();
      }
      sweep_band<Order>(job, channel, top, above);
    }
  }

  // If only the total of the left margin matters, its last block stands for all of it.
  template <bool Folded>
  __attribute__((noinline)) void scatter_across(Run run, Source source, const Form& form,
                                                Index halo) {
    const Index lead = lead_of_blocks(halo, kCols), margin = Folded ? ceil_div(halo, kCols) : 0;
    const Impulse *first = run.first, *last = first;  // those that reach the block
    if (Folded && first->col < halo) {
      double total = 0;
      for (; last != run.last && last->col < halo; ++last)
        total += last->value * form.row_sums[Form::kMargin + halo - 1 - last->col];
      append(margin - 1, source) = {splat(total)};
    }
    const double* const factor = form.row.data() + Form::kMargin;
    for (Index block = margin; first != run.last && block < blocks_; ++block) {
      if (first == last) block = std::max(block, (first->col + lead) / kCols);
      const Index col = block * kCols - lead;
      while (last != run.last && last->col < col + kCols) ++last;
      V sums[kVectors] = {};
      for (const Impulse& impulse : Run{first, last}) {
        const double* const taps = factor + (col - impulse.col);
        BOXCONV_UNROLL
        for (int j = 0; j < kVectors; ++j)
          sums[j] = multiply_add(splat(impulse.value), load(taps + j * N), sums[j]);
      }
      Piece& piece = append(block, source);
      BOXCONV_UNROLL
      for (int j = 0; j < kVectors; ++j) piece.values[j] = prefix_sum(sums[j]);
      while (first != last && first->col + halo < col + kCols) ++first;
    }
  }

  BOXCONV_INLINE Piece& append(Index block, Source source) {
    Index& next = columns_.data()[block].next;
    const Index at = block * room_ + std::exchange(next, next + 1 == room_ ? 0 : next + 1);
    sources_.data()[at] = source;
    return pieces_.data()[at];
  }

  template <int Order>
  __attribute__((noinline)) void sweep_band(const TileJob<T>& job, Index channel, Index top,
                                            V* above) {
    const Index room = room_, last_use = top + kRows - (job.conv.y.taps - 1);
    const double* const* const factors = factors_.data();
    auto fill = [&](Index block, Index, V(&sums)[kRows][kVectors]) BOXCONV_INLINED {
      Column& column = columns_.data()[block];
      if (column.oldest == column.next) return false;
      const Piece* const pieces = pieces_.data() + block * room;
      const Source* const sources = sources_.data() + block * room;
      const Index next = column.next;
      for (Index k = column.oldest; k != next; k = k + 1 == room ? 0 : k + 1) {
        const double* factor =
            in_register(factors[sources[k].plane] + (Form::kMargin + top - sources[k].row));
        const Piece piece = pieces[k];
        BOXCONV_UNROLL
        for (int i = 0; i < kRows * kVectors; ++i) {
          V& sum = sums[i / kVectors][i % kVectors];
          sum = multiply_add(splat(factor[i / kVectors]), piece.values[i % kVectors], sum);
        }
      }
      Index k = column.oldest;
      while (k != next && sources[k].row < last_use) k = k + 1 == room ? 0 : k + 1;
      column.oldest = k;
      return true;
    };
    integrate_band<Order, kRows, kVectors, double>(job, channel, top, above, fill);
  }

  Index blocks_ = 0, room_ = 0;
  Buffer<Piece> pieces_;
  Buffer<Source> sources_;
  Buffer<Column> columns_;
  Buffer<const double*> factors_;
  Buffer<double> above_;
};

}  // namespace boxconv::BOXCONV_ISA
