// A transition that mostly moves states along, as seasonals and companion forms do.
//
// Such a matrix is S + the sum of a few terms u v', where S has ones on part of one diagonal.
// Then A X A' is X moved along its diagonal, plus u p' + p u' for each term, with
// p = S X v + (1/2) sum over terms of u (v' X v). That takes one pass over X instead of four.
#pragma once

#include "system.h"

namespace jaxssm {

template <class W>
class ShiftedProduct {
 public:
  // For A, or for its transpose. `usable` says whether A has the form.
  JAXSSM_NOINLINE ShiftedProduct(const double* a, Index m, bool transpose, Arena& arena)
      : m_(m), width_(m) {
    Index most = 0;
    for (Index shift = 1 - m; shift < m; ++shift) {
      Index ones = 0;
      for (Index i = std::max<Index>(shift, 0); i < std::min(m, m + shift); ++i)
        ones += a[i * m + i - shift] == 1;
      if (ones > most) most = ones, shift_ = shift;
    }
    const Index limit = m / 4;
    if (m < 5 || most < m - limit) return;
    moved_ = arena.zeros(width_);
    for (double** rows : {&u_, &v_, &p_}) *rows = arena.zeros((limit + 1) * width_);
    b_ = arena.zeros((limit + 2) * width_) + width_;
    spans_ = arena.take<Span>(2 * limit);
    for (Index i = 0; i < m; ++i) {
      double *unit = (transpose ? v_ : u_) + terms_ * width_;
      double *rest = (transpose ? u_ : v_) + terms_ * width_;
      std::copy_n(a + i * m, m, rest);
      const Index j = i - shift_;
      if (j >= 0 && j < m && rest[j] == 1) rest[j] = 0, moved_[transpose ? j : i] = 1;
      if (nonzero_span(width_, rest).end == 0) continue;
      if (terms_ == limit) return;
      unit[i] = 1;
      spans_[2 * terms_] = nonzero_span(width_, u_ + terms_ * width_);
      spans_[2 * terms_ + 1] = nonzero_span(width_, v_ + terms_ * width_);
      ++terms_;
    }
    if (transpose) shift_ = -shift_;
    usable = true;
  }

  // out = A x A'. A row of zeros must lie before x, and another after it.
  JAXSSM_NOINLINE void sandwich(double* out, const double* x) const {
    const W width = width_;
    const Index m = m_, terms = terms_, shift = shift_;
    const double *u = u_, *v = v_, *moved = moved_;
    double *b = b_, *p = p_;
    for (Index g = 0; g < terms; ++g)
      combine(width, b + g * width, spans_[2 * g + 1], v + g * width, x);
    // Each unaligned read comes well after the writes that it straddles, or it would stall.
    for (Index g = 0; g < terms; ++g)
      sum_terms(width, p + g * width, nullptr, g + 1, [&](Index h) JAXSSM_LAMBDA {
        const double weight = dot(width, v + h * width, b + g * width);
        return Term{h == g ? 0.5 * weight : weight, u + h * width};
      });
    tiles(width, [&](auto blocks, Index j) JAXSSM_LAMBDA {
      constexpr int n = decltype(blocks)::value;
      Vec mask[n];
      for (int k = 0; k < n; ++k) mask[k] = load(moved + j + 4 * k);
      for (Index i = 0; i < m; ++i) {
        const double* source = moved[i] != 0 ? x + (i - shift) * width - shift : x - width;
        for (int k = 0; k < n; ++k)
          store(out + i * width + j + 4 * k, mask[k] * load(source + j + 4 * k));
      }
      for (Index at = j; at < terms * width; at += width)
        for (int k = 0; k < n; ++k)
          store(p + at + 4 * k, load(p + at + 4 * k) + mask[k] * load(b + at + 4 * k - shift));
    });
    for (Index g = 0; g < terms; ++g)
      add_pair(width, out, m, spans_[2 * g], u + g * width, p + g * width);
  }

  bool usable = false;

 private:
  const Index m_;
  const W width_;
  Index shift_ = 0, terms_ = 0;
  double *moved_ = nullptr, *u_ = nullptr, *v_ = nullptr, *p_ = nullptr, *b_ = nullptr;
  Span* spans_ = nullptr;  // of u and v, for each term
};

}  // namespace jaxssm
