// Turns a period's observations into independent scalar ones. kalman/reduce.py has the
// mathematics: drop the gaps, decorrelate a full noise covariance H = L D L', and collapse
// many series onto the column space of the design.
#pragma once

#include "system.h"

namespace jaxssm {

// A series whose noise is below this share of its signal is not collapsed: the score would
// lose as many digits as the ratio has.
constexpr double kStiff = 1e-6;

// The scalar observations value[i] = design[i]' x + N(0, variance[i]) for one pattern of gaps.
struct Rows {
  Index count = 0;
  double *design, *variance;
  Span* span;   // where each row of the design is not zero
  int* series;  // the series behind each row, unless collapsed

  bool built = false, collapsed = false;
  Index observed = 0;
  double* seen;                    // one or zero for each series
  double* pivots;                  // D
  double *inverse, *inverse_t;     // L^-1 and its transpose, for a full covariance
  double *weights, *basis;         // if collapsed: D^-1/2, and orthonormal rows
  double log_det;                  // if collapsed: log |D|
};

class Observations {
 public:
  JAXSSM_NOINLINE Observations(const System& s, const double* state_noise, Arena& arena)
      : s_(s),
        n_(s.series),
        m_(s.states),
        wide_(n_),
        width_(m_),
        varies_(s.design.varies() || s.obs_noise.varies()),
        collapse_(s.method == Method::kCollapsed),
        state_noise_(state_noise),
        arena_(arena) {
    values = arena.zeros(wide_);
    centred_ = arena.zeros(wide_);
    spare_ = arena.zeros(wide_);
    white = arena.zeros(wide_);
    if (s.full_obs_noise) factor_ = arena.take(n_ * 2 * wide_);
    if (s.full_obs_noise || collapse_) design_ = arena.zeros(wide_ * width_);
    if (s.full_obs_noise) masked_ = arena.zeros(n_ * width_);
    if (collapse_) columns_ = arena.take(width_ * wide_);
  }

  // The rows of period t. Two patterns are remembered: no gaps, and the latest with gaps.
  // `retire(rows)` is called before rows that were in use are overwritten.
  template <class F>
  JAXSSM_INLINE Rows& rows_at(Index t, F retire) {
    const double* y = s_.y[t];
    const bool gaps = has_gaps(y);
    Rows& rows = cache[gaps];
    const bool new_pattern = !rows.built || (gaps && !same_pattern(rows, y));
    if (new_pattern || varies_) {
      if (rows.built) retire(rows);
      build(rows, t, new_pattern);
    }
    return rows;
  }

  // Fills `values`. Returns the part of -2 log-likelihood that collapsing leaves outside them.
  JAXSSM_INLINE double read(const Rows& rows, Index t) {
    if (rows.collapsed || s_.full_obs_noise) return read_transformed(rows, t);
    const double *y = s_.y[t], *intercept = s_.obs_intercept[t];
    for (Index i = 0; i < rows.count; ++i)
      values[i] = y[rows.series[i]] - intercept[rows.series[i]];
    return 0;
  }

  // Fills `white` with L^-1 (y - d), times D^-1/2 if collapsed.
  JAXSSM_NOINLINE void whiten(const Rows& rows, Index t) {
    const double *y = s_.y[t], *intercept = s_.obs_intercept[t];
    double* out = s_.full_obs_noise ? centred_ : white;
    Index j = 0;
    for (; j + 4 <= n_; j += 4) {
      const Vec value = load(y + j);
      store(out + j, value == value ? value - load(intercept + j) : Vec{});
    }
    for (; j < n_; ++j) out[j] = y[j] == y[j] ? y[j] - intercept[j] : 0;
    if (s_.full_obs_noise) combine_inline(wide_, white, nullptr, n_, centred_, rows.inverse_t);
    if (rows.collapsed) product(wide_, white, white, rows.weights);
  }

  Rows cache[2];
  double *values, *white;

 private:
  JAXSSM_INLINE bool has_gaps(const double* y) const {
    if (n_ == 1) return y[0] != y[0];
    bool gaps = false;
    Index j = 0;
    if (n_ >= 4) {
      auto any = load(y) != load(y);
      for (j = 4; j + 4 <= n_; j += 4) any |= load(y + j) != load(y + j);
      gaps = any[0] | any[1] | any[2] | any[3];
    }
    for (; j < n_; ++j) gaps |= y[j] != y[j];
    return gaps;
  }

  bool same_pattern(const Rows& rows, const double* y) const {
    for (Index j = 0; j < n_; ++j)
      if ((y[j] == y[j]) != (rows.seen[j] != 0)) return false;
    return true;
  }

  JAXSSM_NOINLINE double read_transformed(const Rows& rows, Index t) {
    whiten(rows, t);
    if (!rows.collapsed) {
      for (Index i = 0; i < rows.count; ++i) values[i] = white[rows.series[i]];
      return 0;
    }
    for (Index i = 0; i < rows.count; ++i) values[i] = dot(wide_, rows.basis + i * wide_, white);
    sum_terms(wide_, spare_, white, rows.count,
              [&](Index i) JAXSSM_LAMBDA { return Term{-values[i], rows.basis + i * wide_}; });
    return rows.log_det + dot(wide_, spare_, spare_);
  }

  void allocate(Rows& rows) {
    rows.design = arena_.zeros(wide_ * width_);
    rows.variance = arena_.take(n_);
    rows.span = arena_.take<Span>(n_);
    rows.series = arena_.take<int>(n_ + 1);
    rows.seen = arena_.zeros(wide_);
    rows.pivots = arena_.take(n_);
    if (s_.full_obs_noise) {
      rows.inverse = arena_.zeros(wide_ * wide_);
      rows.inverse_t = arena_.take(wide_ * wide_);
    }
    if (collapse_) {
      rows.weights = arena_.zeros(wide_);
      rows.basis = arena_.take(m_ * wide_);
    }
    rows.built = true;
  }

  JAXSSM_NOINLINE void build(Rows& rows, Index t, bool new_pattern) {
    if (!rows.built) allocate(rows);
    if (new_pattern) {
      const double* y = s_.y[t];
      rows.observed = 0;
      for (Index j = 0; j < n_; ++j) {
        rows.seen[j] = y[j] == y[j];
        rows.series[rows.observed] = j;
        rows.observed += y[j] == y[j];
      }
    }
    if (new_pattern || s_.obs_noise.varies()) factor_noise(rows, t);

    const double* design = s_.design[t];
    Index stride = m_;
    if (s_.full_obs_noise || collapse_) {
      // Rows of a whole number of blocks serve as they are, unless gaps must be cleared.
      const double* masked = design;
      if (!s_.full_obs_noise || m_ != width_ || rows.observed < n_) {
        double* out = s_.full_obs_noise ? masked_ : design_;
        copy_matrix(n_, m_, out, width_, design, m_);
        for (Index j = 0; j < n_; ++j)
          if (!rows.seen[j]) clear(out + j * width_, width_);
        masked = out;
      }
      double* out = collapse_ || rows.observed < n_ ? design_ : rows.design;
      if (s_.full_obs_noise)
        multiply(width_, out, nullptr, n_, n_, 1, plain(rows.inverse, wide_), masked);
      design = out;
      stride = width_;
    }
    rows.collapsed = collapse_ && rows.observed > 1 && !stiff(rows);
    if (rows.collapsed) {
      collapse(rows);
    } else {
      rows.count = rows.observed;
      for (Index i = 0; i < rows.count; ++i) {
        if (design != rows.design)
          copy_matrix(1, m_, rows.design + i * width_, 0, design + rows.series[i] * stride, 0);
        rows.variance[i] = rows.pivots[rows.series[i]];
      }
    }
    for (Index i = 0; i < rows.count; ++i)
      rows.span[i] = nonzero_span(width_, rows.design + i * width_);
  }

  void factor_noise(Rows& rows, Index t) {
    if (!s_.full_obs_noise) {
      std::copy_n(s_.obs_noise[t], n_, rows.pivots);
    } else {
      const Index stride = 2 * wide_;
      clear(factor_, n_ * stride);
      copy_symmetric(n_, factor_, stride, s_.obs_noise[t]);
      for (Index j = 0; j < n_; ++j) {
        double* row = factor_ + j * stride;
        product(wide_, row, row, rows.seen);
        if (!rows.seen[j]) clear(row, wide_);
        row[wide_ + j] = rows.seen[j];
        spare_[j] = n_ * s_.epsilon * row[j];
      }
      eliminate(stride, factor_, n_, spare_);
      for (Index j = 0; j < n_; ++j) rows.pivots[j] = factor_[j * stride + j];
      copy_matrix(n_, wide_, rows.inverse, wide_, factor_ + wide_, stride);
      transpose(wide_, wide_, rows.inverse_t, rows.inverse);
    }
    if (!collapse_) return;
    LogSum log_det;
    for (Index j = 0; j < n_; ++j) {
      const bool usable = rows.seen[j] && rows.pivots[j] > 0;
      rows.weights[j] = usable ? 1 / std::sqrt(rows.pivots[j]) : 0;
      if (usable) log_det.add(rows.pivots[j]);
    }
    rows.log_det = log_det.value();
  }

  bool stiff(const Rows& rows) const {
    for (Index i = 0; i < rows.observed; ++i) {
      const double* row = design_ + rows.series[i] * width_;
      Vec signal{};
      for (Index k = 0; k < width_; k += 4)
        signal += load(row + k) * load(row + k) * load(state_noise_ + k);
      if (!(rows.pivots[rows.series[i]] > kStiff * total(signal))) return true;
    }
    return false;
  }

  // Gram-Schmidt on the columns of the whitened design, repeated where one pass cancels.
  // A column that the earlier ones explain to rounding adds no row.
  void collapse(Rows& rows) {
    transpose(wide_, width_, columns_, design_);
    clear(rows.design, std::min(n_, m_) * width_);
    Index rank = 0;
    for (Index k = 0; k < m_; ++k) {
      double* column = rows.basis + rank * wide_;
      product(wide_, column, columns_ + k * wide_, rows.weights);
      const double size = dot(wide_, column, column);
      double rest = size;
      for (int pass = 0; pass < 2 && rank; ++pass) {
        for (Index i = 0; i < rank; ++i) {
          spare_[i] = -dot(wide_, rows.basis + i * wide_, column);
          rows.design[i * width_ + k] -= spare_[i];
        }
        combine(wide_, column, column, rank, spare_, rows.basis);
        rest = dot(wide_, column, column);
        if (rest > 0.25 * size) break;
      }
      if (rest <= 1e-28 * size || rank == rows.observed) continue;
      const double norm = std::sqrt(rest);
      scale(wide_, column, 1 / norm, column);
      rows.design[rank * width_ + k] = norm;
      rows.variance[rank++] = 1;
    }
    rows.count = rank;
  }

  const System& s_;
  const Index n_, m_;
  const AnyWidth wide_, width_;  // of a row of series, and of a row of states
  const bool varies_, collapse_;
  const double* state_noise_;
  Arena& arena_;
  double *centred_, *spare_;
  double *factor_ = nullptr, *masked_ = nullptr, *design_ = nullptr, *columns_ = nullptr;
};

}  // namespace jaxssm
