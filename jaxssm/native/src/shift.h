// A transition A that mostly moves states along, as seasonals and companion forms do: most of its
// rows hold a single one, on one diagonal. Then most of A X A' is X moved along its diagonal,
// which takes one pass over X instead of four.
//
// Matrices and vectors that are passed here have a row of zeros before them, and another after.
#pragma once

#include "system.h"

namespace jaxssm {

template <class W>
class Shift {
 public:
  // `a` and `a_t` are A and its transpose, padded. `usable` says whether A has the form.
  JAXSSM_SETUP Shift(const double* a, const double* a_t, Index m, Arena& arena)
      : m_(m), width_(m), a_(a), a_t_(a_t) {
    if (m < 5) return;
    const Index width = width_, limit = m / 4;
    spans_ = arena.zeros<Span>(width);
    for (Index i = 0; i < m; ++i) spans_[i] = nonzero_span(width, a + i * width);
    auto moves = [&](Index i, Index shift) {
      const Span span = spans_[i];
      return span.begin == i - shift && span.end == span.begin + 1 && a[i * width + i - shift] == 1;
    };
    Index most = 0;
    for (Index shift = -limit; shift <= limit; ++shift) {
      Index count = 0;
      for (Index i = 0; i < m; ++i) count += moves(i, shift);
      if (count > most) most = count, shift_ = shift;
    }
    if (m - most > std::max<Index>(limit, 3)) return;
    moved_ = arena.zeros(width), received_ = arena.zeros(width);
    rows_ = arena.take<Index>(m - most), blocks_ = arena.take<Index>(width / 4);
    for (Index i = 0; i < m; ++i) {
      if (moves(i, shift_)) {
        moved_[i] = received_[i - shift_] = 1;
        continue;
      }
      rows_[count_++] = i;
      if (!block_count_ || blocks_[block_count_ - 1] != i / 4 * 4)
        blocks_[block_count_++] = i / 4 * 4;
    }
    work_ = arena.zeros((std::max<Index>(count_, 8) + 1) * width) + width;
    columns_ = arena.zeros(block_count_ * 4 * width);
    usable = true;
  }

  // out = A x
  JAXSSM_INLINE void forward(double* out, const double* x) const {
    const Vec first = block_count_ ? block_of_product(0, x) : Vec{};  // while x's writes land
    for (Index j = 0; j < width_; j += 4) store(out + j, load(moved_ + j) * load(x + j - shift_));
    for (Index b = 0; b < block_count_; ++b)
      store(out + blocks_[b], b ? block_of_product(b, x) : first);
  }

  // out = A' x
  JAXSSM_NOINLINE void backward(double* out, const double* x) const {
    for (Index j = 0; j < width_; j += 4)
      store(out + j, load(received_ + j) * load(x + j + shift_));
    sum_terms(width_, out, out, count_, [&](Index g) JAXSSM_LAMBDA {
      return Term{x[rows_[g]], a_ + rows_[g] * width_};
    });
  }

  // out = A (x - k k') A', exactly symmetric. Each block of four rows that holds one of the other
  // rows is multiplied out, and gives four columns too.
  JAXSSM_NOINLINE void forward_sandwich(double* out, const double* x, const double* k) const {
    const W width = width_;
    const Index m = m_, shift = shift_;
    const Index from = block_count_ && blocks_[0] == 0 ? 4 : 0;
    const double* moved = moved_;
    double *half = work_, *half_t = half + 4 * width;
    for (Index b = 0; b < block_count_; ++b) {
      const Index first = blocks_[b];
      double* columns = columns_ + 4 * b * width;
      for (Index r = 0; r < 4; ++r) {
        const auto [begin, end] = spans_[first + r];
        combine_inline(width, half + r * width, nullptr, end - begin,
                       a_ + (first + r) * width + begin, x + begin * width);
      }
      transpose(Width<1>(4), width, half_t, half);
      const Vec moved_k = block_of_product(b, k);
      for (Index i = 0; i < m; ++i) store(half_t + 4 * i, load(half_t + 4 * i) - k[i] * moved_k);
      for (Index i = std::max<Index>(shift, 0); i < std::min(m, m + shift); ++i)
        store(columns + 4 * i, load(half_t + 4 * (i - shift)));
      for (Index g = 0; g < count_; ++g)
        combine(Width<1>(4), columns + 4 * rows_[g], spans_[rows_[g]], a_ + rows_[g] * width,
                half_t);
      mirror(Width<1>(4), columns + 4 * first);
    }
    tiles(width, [&](auto blocks, Index j) JAXSSM_LAMBDA {
      constexpr int n = decltype(blocks)::value;
      Vec right[n];
      JAXSSM_EACH(c, n) right[c] = load(k + j + 4 * c - shift);
      const Vec last = load(moved + j + 4 * (n - 1));  // clears the padding
      for (Index i = from; i < m; ++i) {
        if (moved[i] == 0) continue;
        const double *source = x + (i - shift) * width + j - shift, left = k[i - shift];
        JAXSSM_EACH(c, n) {
          const Vec value = load(source + 4 * c) - left * right[c];
          store(out + i * width + j + 4 * c, c == n - 1 ? last * value : value);
        }
      }
    });
    for (Index b = 0; b < block_count_; ++b) {
      const Index first = blocks_[b];
      const double* columns = columns_ + 4 * b * width;
      for (Index i = 0; i < width; i += 4) {
        transpose_block(out + first * width + i, width, columns + 4 * i, 4);
        JAXSSM_EACH(r, 4) store(out + (i + r) * width + first, load(columns + 4 * (i + r)));
      }
    }
  }

  // out = A' x A. With S the moving part of A, that is S' x S plus a p' + p a' for each other row
  // a, where p is S' times that row of x, plus half the other rows weighted by their entries in it.
  JAXSSM_NOINLINE void backward_sandwich(double* out, const double* x) const {
    const W width = width_;
    const Index m = m_, shift = shift_;
    const double* received = received_;
    for (Index g = 0; g < count_; ++g) {
      const double* row = x + rows_[g] * width;
      double* p = work_ + g * width;
      for (Index j = 0; j < width; j += 4) store(p + j, load(received + j) * load(row + j + shift));
      sum_terms(width, p, p, g + 1, [&](Index h) JAXSSM_LAMBDA {
        return Term{(h == g ? 0.5 : 1) * row[rows_[h]], a_ + rows_[h] * width};
      });
    }
    // The last of the other rows, which is a seasonal's long one, is added in the same pass.
    const double *a = count_ ? a_ + rows_[count_ - 1] * width : x - width;
    const double* p = work_ + (count_ - 1) * width;
    tiles(width, [&](auto blocks, Index j) JAXSSM_LAMBDA {
      constexpr int n = decltype(blocks)::value;
      Vec mask[n], as[n], ps[n];
      JAXSSM_EACH(c, n) {
        const Index at = j + 4 * c;
        mask[c] = load(received + at), as[c] = load(a + at), ps[c] = load(p + at);
      }
      for (Index i = 0; i < m; ++i) {
        const double* source = (received[i] != 0 ? x + (i + shift) * width + shift : x - width) + j;
        const double ai = a[i], pi = p[i];
        JAXSSM_EACH(c, n)
          store(out + i * width + j + 4 * c,
                mask[c] * load(source + 4 * c) + ai * ps[c] + pi * as[c]);
      }
    });
    for (Index g = 0; g + 1 < count_; ++g)
      add_pair(width, out, m, spans_[rows_[g]], a_ + rows_[g] * width, work_ + g * width);
  }

  bool usable = false;

 private:
  // Four entries of A x.
  JAXSSM_INLINE Vec block_of_product(Index b, const double* x) const {
    const double* columns = a_t_ + blocks_[b];
    Vec sums[4] = {};
    for (Index j = 0; j < width_; j += 4)
      JAXSSM_EACH(r, 4) sums[r] += x[j + r] * load(columns + (j + r) * width_);
    return (sums[0] + sums[1]) + (sums[2] + sums[3]);
  }

  const Index m_;
  const W width_;
  const double *a_, *a_t_;
  Index shift_ = 0, count_ = 0, block_count_ = 0;
  Index *rows_, *blocks_;      // the other rows, and where their blocks of four begin
  double *moved_, *received_;  // one for each row of A that moves a state, and for that state
  double *work_, *columns_;
  Span* spans_;
};

}  // namespace jaxssm
