// The score of the observation equation, carried back from the scalar rows to the series.
#pragma once

#include "observation.h"

namespace jaxssm {

class ObservationScore {
 public:
  JAXSSM_NOINLINE ObservationScore(const System& s, const Gradients& out,
                                   Observations& observations, Arena& arena)
      : transformed(s.full_obs_noise || s.method == Method::kCollapsed),
        s_(s),
        out_(out),
        observations_(observations),
        n_(s.series),
        m_(s.states),
        wide_(n_),
        width_(m_),
        most_(s.full_obs_noise ? n_ : std::min(n_, m_)) {
    if (!transformed) return;
    for (double** vector : {&inner_, &u_, &weights_}) *vector = arena.zeros(wide_);
    noise_ = arena.zeros((s.full_obs_noise ? n_ : 1) * wide_);
    design_t_ = arena.zeros(m_ * wide_);
    for (double** matrix : {&map_, &work_}) *matrix = arena.zeros(most_ * wide_);
    for (Sums& sums : sums_) {
      sums.pairs = arena.zeros(most_ * padded(most_));
      sums.cross = arena.zeros(most_ * width_);
    }
  }

  // Whether rows may be combinations of series; they then need `row_pairs`.
  const bool transformed;

  // Adds period t, from a `Backward` that has just passed its rows.
  template <class Pass>
  JAXSSM_INLINE void add_period(Index t, const Rows& rows, const Pass& pass) {
    if (is_mixed(rows)) {
      add_mixed(t, rows, pass.u, pass.period().innovation + rows.count, pass.state);
      if (pass.weight) add_sums(rows, pass.weight, pass.row_pairs, pass.row_cross);
      if (s_.design.varies() || s_.obs_noise.varies()) write(t);
      return;
    }
    for (Index i = 0; i < rows.count; ++i) {
      const Index j = rows.series[i];
      const double u = pass.u[i];
      if (out_.y) out_.y[t][j] = -u;
      if (out_.obs_intercept) out_.obs_intercept[t][j] += u;
      if (out_.obs_noise) out_.obs_noise[t][j] += 0.5 * (u * u - pass.weight * pass.d[i]);
      if (out_.design) {
        double* row = out_.design[t] + j * m_;
        add_unpadded(m_, row, u, pass.state);
        if (pass.weight) add_unpadded(m_, row, pass.weight, pass.row_cross + i * width_);
      }
    }
  }

  // Carries back the sums that belong to `rows`, which are about to change.
  JAXSSM_INLINE void retire(const Rows& rows) {
    if (sums_of(rows).periods) carry_back(rows);
  }

  void finish() {
    if (transformed) write(0);
  }

 private:
  // The covariance terms of the periods that share one set of rows.
  struct Sums {
    Index periods = 0;
    double *pairs, *cross;
  };

  bool is_mixed(const Rows& rows) const { return rows.collapsed || s_.full_obs_noise; }
  Sums& sums_of(const Rows& rows) { return sums_[&rows - observations_.cache]; }

  JAXSSM_NOINLINE void add_mixed(Index t, const Rows& rows, const double* u, const double* values,
                                 const double* state) {
    double* inner = s_.full_obs_noise ? inner_ : u_;
    if (rows.collapsed) {
      observations_.whiten(rows, t);
      sum_terms(wide_, inner, observations_.white, rows.count, [&](Index i) JAXSSM_LAMBDA {
        return Term{u[i] - values[i], rows.basis + i * wide_};
      });
      product(wide_, inner, inner, rows.weights);
    } else {
      clear(inner, wide_);
      for (Index i = 0; i < rows.count; ++i) inner[rows.series[i]] = u[i];
    }
    if (s_.full_obs_noise) combine(wide_, u_, nullptr, n_, inner, rows.inverse);
    if (out_.y) add_unpadded(n_, out_.y[t], -1, u_);
    if (out_.obs_intercept) add_unpadded(n_, out_.obs_intercept[t], 1, u_);
    if (out_.design) add_outer(wide_, design_t_, m_, 1, state, u_);
    if (!out_.obs_noise) return;
    if (s_.full_obs_noise) return add_outer(wide_, noise_, n_, 1, u_, u_);
    for (Index j = 0; j < wide_; j += 4)
      store(noise_ + j, load(noise_ + j) + load(u_ + j) * load(u_ + j));
  }

  void add_sums(const Rows& rows, Index weight, const double* pairs, const double* cross) {
    Sums& sums = sums_of(rows);
    sums.periods += weight;
    if (out_.obs_noise) add(rows.count * padded(rows.count), sums.pairs, weight, pairs);
    if (out_.design) add(rows.count * width_, sums.cross, weight, cross);
  }

  // With rows = G (y - d): adds G' cross to the design's gradient, and takes G' pairs G from
  // the noise's, as well as H^-1 - G' G for the directions that collapsing left out.
  JAXSSM_NOINLINE void carry_back(const Rows& rows) {
    Sums& sums = sums_of(rows);
    const Index count = rows.count, stride = padded(count);
    double* inner = s_.full_obs_noise && rows.collapsed ? work_ : map_;
    for (Index i = 0; i < count; ++i) {
      if (rows.collapsed) {
        product(wide_, inner + i * wide_, rows.basis + i * wide_, rows.weights);
        sums.pairs[i * stride + i] -= sums.periods;
      } else {
        copy(wide_, inner + i * wide_, rows.inverse + rows.series[i] * wide_);
      }
    }
    if (inner == work_)
      multiply(wide_, map_, nullptr, count, n_, 1, plain(work_, wide_), rows.inverse);
    if (out_.design)
      multiply(wide_, design_t_, design_t_, m_, count, 1, transposed(sums.cross, width_), map_);
    if (out_.obs_noise) {
      multiply(wide_, work_, nullptr, count, count, 1, plain(sums.pairs, stride), map_);
      if (rows.collapsed) product(wide_, weights_, rows.weights, rows.weights);
      if (s_.full_obs_noise) {
        multiply(wide_, noise_, noise_, n_, count, -1, transposed(map_, wide_), work_);
        if (rows.collapsed) {
          for (Index j = 0; j < n_; ++j)
            scale(wide_, work_ + j * wide_, weights_[j], rows.inverse + j * wide_);
          multiply(wide_, noise_, noise_, n_, n_, -sums.periods, plain(rows.inverse_t, wide_),
                   work_);
        }
      } else {
        product(count * wide_, work_, work_, map_);
        for (Index i = 0; i < count; ++i) add(wide_, noise_, -1, work_ + i * wide_);
        add(wide_, noise_, -sums.periods, weights_);
      }
    }
    sums.periods = 0;
    clear(sums.pairs, count * stride);
    clear(sums.cross, count * width_);
  }

  // Moves everything gathered so far into the gradients of period t.
  JAXSSM_NOINLINE void write(Index t) {
    for (const Rows& rows : observations_.cache) retire(rows);
    if (out_.design) {
      for (Index j = 0; j < n_; ++j)
        for (Index i = 0; i < m_; ++i) out_.design[t][j * m_ + i] += design_t_[i * wide_ + j];
      clear(design_t_, m_ * wide_);
    }
    if (out_.obs_noise) {
      const Index height = s_.full_obs_noise ? n_ : 1;
      for (Index j = 0; j < height; ++j)
        add_unpadded(n_, out_.obs_noise[t] + j * n_, 0.5, noise_ + j * wide_);
      clear(noise_, height * wide_);
    }
  }

  const System& s_;
  const Gradients& out_;
  Observations& observations_;
  const Index n_, m_;
  const AnyWidth wide_, width_;
  const Index most_;  // the most rows that are combinations of series
  Sums sums_[2];
  double *inner_, *u_, *weights_, *noise_, *design_t_, *map_, *work_;
};

}  // namespace jaxssm
