// The backward pass: the smoothing recursions for r and N. kalman/backward.py has the
// mathematics, in the same letters.
//
// For t = T-1, ..., 0 the caller runs `enter`, `through_transition` and `through_rows`.
// Where the filter's covariance stood still and N has converged too, the quantities that do
// not depend on the data are computed once, with a weight that counts the periods they serve.
#pragma once

#include "filter.h"

namespace jaxssm {

// The optional results of the backward pass. All but the last need Keep::kMoments.
struct Wanted {
  bool state = false, cross = false, row_cross = false, row_pairs = false;
};

template <class W>
class Backward {
 public:
  JAXSSM_SETUP Backward(Filter<W>& filter, Wanted wanted, Arena& arena)
      : filter_(filter),
        m_(filter.system.states),
        width_(m_),
        wide_(filter.start.count),
        wanted_(wanted),
        arena_(arena),
        record_(filter.last_augmented) {
    const Index n = filter.system.series, square = width_ * width_;
    for (double** vector : {&r, &state, &next_r_, &g_})
      *vector = filter.transition.new_vector(arena);
    for (double** matrix : {&cross, &last_N_, &cov_}) *matrix = arena.zeros(square);
    for (double** matrix : {&N, &next_N_}) *matrix = arena.zeros(square + 2 * width_) + width_;
    u = arena.zeros(padded(n));
    d = arena.take(n);
    if (wanted.row_cross) row_cross = arena.take(n * width_);
    if (wanted.row_pairs) links_ = arena.take(n * width_);
    if (!wide_) return;
    for (double** matrix : {&D, &loadings, &next_D_, &loadings_t})
      *matrix = arena.zeros(width_ * wide_);
    for (double** vector : {&delta_, &w_, &shift_}) *vector = arena.zeros(wide_);
    delta_cov = arena.zeros(wide_ * wide_);
    c_ = arena.take((wanted.row_pairs ? n : 1) * wide_);
  }

  // Afterwards r and N belong to the disturbance between t and t + 1.
  JAXSSM_INLINE void enter(Index t) {
    period_ = filter_.periods + t;
    const Gains* gains = period_->gains;
    filter_.transition.move_to(t);
    if (gains == frozen_) {
      weight = 0;
      return;
    }
    weight = 1;
    if (t < filter_.augmented_periods) return enter_augmented(t);
    if (gains->first_period == t) return;
    if (gains == last_gains_ && same_covariance(width_, m_, N, last_N_)) {
      weight = t - gains->first_period + 1;
      frozen_ = gains;
    } else {
      copy(m_ * width_, last_N_, N);
      last_gains_ = gains;
    }
  }

  // Moves r and N to the filtered state of period t, and sets `state` and `cross`.
  JAXSSM_INLINE void through_transition() {
    Transition<W>& transition = filter_.transition;
    const double* cov = period_->gains->cov;
    transition.times_vector(kBackward, next_r_, r);
    std::swap(r, next_r_);
    if (wanted_.state) combine(width_, state, period_->mean, m_, r, cov);
    if (!weight) return;
    const double* half = nullptr;
    if (wanted_.cross) {
      half = transition.is_identity() ? N : transition.half_sandwich(kBackward, N);
      multiply(width_, cross, nullptr, m_, m_, -1, plain(half, width_), cov);
    }
    if (!transition.is_identity()) {
      transition.sandwich(kBackward, next_N_, N, half);
      std::swap(N, next_N_);
    }
    if (augmented) transition_augmented();
  }

  // Moves r and N to the predicted state of period t, and sets u, d, `row_cross`, `row_pairs`.
  JAXSSM_INLINE void through_rows(const Rows& rows) {
    const W width = width_;
    const Gains& gains = *period_->gains;
    const double* innovation = period_->innovation;
    for (Index i = rows.count - 1; i >= 0; --i) {
      double v = innovation[i];
      if (augmented) v += any_dot(wide_, record_->innovation + i * wide_, delta_);
      const double value = v * gains.precision[i] - dot(width, gains.gain + i * width, r);
      add(width, r, value, rows.design + i * width);
      u[i] = value;
    }
    if (weight) rows_covariance(rows);
  }

  // r as it was before `through_transition`.
  const double* disturbance() const { return next_r_; }
  const Period& period() const { return *period_; }

  double *r, *N;
  Index weight = 0;  // how many periods the results below `state` serve; zero if unchanged
  bool augmented = false;
  double* state;                 // E[x_t | y]
  double* cross;                 // Cov(Q^-1 disturbance, x_t | y)
  double *u, *d;                 // for each row: E[noise | y] / h, and the variance of that
  double* row_cross = nullptr;   // Cov(noise / h, x_t | y)
  double* row_pairs = nullptr;   // the covariances of u, with stride padded(rows.count)
  // While augmented, with delta whitened: Cov(r, delta), Var(delta), and the filtered X.
  double *D = nullptr, *delta_cov = nullptr, *loadings = nullptr, *loadings_t = nullptr;

 private:
  JAXSSM_NOINLINE void enter_augmented(Index t) {
    const Start& start = filter_.start;
    if (t + 1 == filter_.augmented_periods) {
      augmented = true;
      multiply(wide_, D, nullptr, m_, m_, -1, plain(N, width_), start.whitened);
      multiply(wide_, delta_cov, nullptr, start.count, m_, 1, transposed(start.whitened, wide_), D);
      for (Index j = 0; j < start.count; ++j) delta_cov[j * wide_ + j] += 1;
      start.revise(r, nullptr, shift_, delta_);
    } else {
      record_ = record_->previous;
    }
  }

  JAXSSM_NOINLINE void transition_augmented() {
    const Start& start = filter_.start;
    if (const double* raw = record_->mean) {
      multiply(wide_, loadings, nullptr, m_, start.count, 1, plain(raw, wide_), start.inverse);
      transpose(width_, wide_, loadings_t, loadings);
      for (Index i = 0; i < m_; ++i) state[i] += any_dot(wide_, raw + i * wide_, delta_);
    }
    if (wanted_.cross)
      multiply(width_, cross, cross, m_, start.count, 1, plain(D, wide_), loadings_t);
    filter_.transition.times_matrix(kBackward, wide_, next_D_, D);
    std::swap(D, next_D_);
  }

  JAXSSM_NOINLINE void rows_covariance(const Rows& rows) {
    const W width = width_;
    const Index m = m_, count = rows.count, stride = padded(count);
    const Gains& gains = *period_->gains;
    if (wanted_.row_cross) copy(m * width, cov_, gains.cov);
    if (wanted_.row_pairs && count * stride > pairs_size_) {
      pairs_size_ = 2 * count * stride;
      row_pairs = arena_.zeros(pairs_size_);
    }
    for (Index i = count - 1; i >= 0; --i) {
      const double *z = rows.design + i * width, *k = gains.gain + i * width;
      const double precision = gains.precision[i];
      double* c = c_ + (wanted_.row_pairs ? i * wide_ : 0);
      combine(width, g_, nullptr, m, k, N);
      double variance = precision;
      if (augmented) variance -= row_augmented(i, z, k, precision, c);
      d[i] = variance += dot(width, k, g_);

      if (wanted_.row_cross) {
        double* out = row_cross + i * width;
        scale(width, out, -1, k);
        combine(width, out, out, m, g_, cov_);
        if (i) add_square(width, cov_, cov_, m, 1 / precision, k);
        if (augmented) {
          for (Index j = 0; j < m; ++j) out[j] += any_dot(wide_, loadings + j * wide_, c);
          add_outer(wide_, loadings, m, -1, k, w_);
        }
      }
      if (wanted_.row_pairs) {
        // links_[j] is the covariance of r with u[j], for the rows already passed.
        for (Index j = i + 1; j < count; ++j) {
          double pair = -dot(width, k, links_ + j * width);
          if (augmented) pair -= precision * any_dot(wide_, w_, c_ + j * wide_);
          add(width, links_ + j * width, pair, z);
          row_pairs[i * stride + j] = row_pairs[j * stride + i] = pair;
        }
        row_pairs[i * stride + i] = variance;
        scale(width, links_ + i * width, variance, z);
        add(width, links_ + i * width, -1, g_);
      }
      for (Index j = 0; j < width; j += 4)
        store(g_ + j, 0.5 * variance * load(z + j) - load(g_ + j));
      add_pair(width, N, m, rows.span[i], z, g_);
    }
  }

  // Adds delta's share to g and D, sets w and c, and returns its share of -d.
  JAXSSM_NOINLINE double row_augmented(Index i, const double* z, const double* k, double precision,
                                       double* c) {
    const Start& start = filter_.start;
    combine(wide_, w_, nullptr, start.count, record_->innovation + i * wide_, start.inverse);
    combine(wide_, c, nullptr, start.count, w_, delta_cov);
    scale(wide_, c, precision, c);
    for (Index j = 0; j < m_; ++j) {
      g_[j] += precision * any_dot(wide_, D + j * wide_, w_);
      add(wide_, c, -k[j], D + j * wide_);
    }
    add_outer(wide_, D, m_, 1, z, c);
    return precision * any_dot(wide_, w_, c);
  }

  Filter<W>& filter_;
  const Index m_;
  const W width_;
  const AnyWidth wide_;  // of delta
  const Wanted wanted_;
  Arena& arena_;
  const Period* period_ = nullptr;
  const Augmented* record_;
  const Gains *frozen_ = nullptr, *last_gains_ = nullptr;
  Index pairs_size_ = 0;
  double *next_r_, *next_N_, *g_, *last_N_, *cov_, *links_ = nullptr;
  double *next_D_ = nullptr, *delta_ = nullptr, *w_ = nullptr, *shift_ = nullptr, *c_ = nullptr;
};

}  // namespace jaxssm
