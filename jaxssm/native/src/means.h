// The states' means given all the data, without the backward recursion for their covariances.
#pragma once

#include "filter.h"

namespace jaxssm {

// It needs a filter that has run with Keep::kRows.
template <class W>
class MeanPass {
 public:
  JAXSSM_SETUP MeanPass(Filter<W>& filter, Arena& arena)
      : filter_(filter),
        m_(filter.system.states),
        width_(m_),
        vector_(filter.transition.new_vector(arena)),
        next_(filter.transition.new_vector(arena)),
        state_(arena.zeros(width_)),
        delta_(arena.zeros(filter.start.width)),
        late_delta_(arena.zeros(filter.start.width)),
        shift_(arena.zeros(filter.start.width)) {}

  // For a draw, `errors` are added to the filtered means, `of_delta` to the whitened delta, and
  // the innovations are those that end at `innovation`. Otherwise all three are null.
  JAXSSM_INLINE void run(const double* errors, const double* of_delta, const double* innovation,
                         double* out) {
    const W width = width_;
    Transition<W>& transition = filter_.transition;
    const Augmented* record = nullptr;
    double *r = vector_, *next = next_, *state = state_;
    const double* delta = nullptr;
    Index wide = 0;
    clear(r, width);
    for (Index t = filter_.system.periods - 1; t >= 0; --t) {
      const Period& period = filter_.periods[t];
      const Gains& gains = *period.gains;
      if (record) record = record->previous;
      if (t + 1 == std::max(filter_.augmented_periods, filter_.late_periods))
        record = filter_.last_augmented;
      if (t + 1 == filter_.late_periods) {
        filter_.late->revise(r, nullptr, shift_, late_delta_);
        delta = late_delta_, wide = filter_.late->width;
      }
      if (t + 1 == filter_.augmented_periods) {
        const Start& start = filter_.start;
        start.revise(r, of_delta, shift_, delta_);
        for (Index k = 0; k < start.deferred_count; ++k) delta_[start.deferred[k]] = late_delta_[k];
        delta = delta_, wide = start.width;
      }
      transition.move_to(t);
      transition.times_vector(kBackward, next, r);
      std::swap(r, next);

      combine(width, state, period.mean, m_, r, gains.cov);
      if (errors) add(width, state, 1, errors + t * width);
      if (record)
        for (Index i = 0; i < m_; ++i) state[i] += any_dot(wide, record->mean + i * wide, delta);
      copy_matrix(1, m_, out + t * m_, 0, state, 0);

      for (Index i = gains.rows - 1; i >= 0; --i) {
        double v = innovation ? *--innovation : period.innovation[i];
        if (record) v += any_dot(wide, record->innovation + i * wide, delta);
        const double u = v * gains.precision[i] - dot(width, gains.gain + i * width, r);
        add(width, r, u, gains.design + i * width);
      }
    }
  }

 private:
  Filter<W>& filter_;
  const Index m_;
  const W width_;
  double *vector_, *next_, *state_, *delta_, *late_delta_, *shift_;
};

// Fills `out` and gives the log-likelihood, or NaN.
template <class W>
double smoothed_means(const System& s, double* out, Arena& arena) {
  Filter<W> filter(s, Keep::kRows, arena, true);
  const double value = filter.run();
  if (std::isfinite(value)) MeanPass<W>(filter, arena).run(nullptr, nullptr, nullptr, out);
  return value;
}

// Continues the means from period `first`, where there are no more data.
inline void predict_means(const System& s, Index first, double* out) {
  const Index m = s.states;
  for (Index t = first; t < s.periods; ++t)
    for (Index i = 0; i < m; ++i) {
      const double *row = s.transition[t - 1] + i * m, *last = out + (t - 1) * m;
      double sum = s.state_intercept[t - 1][i];
      for (Index k = 0; k < m; ++k) sum += row[k] * last[k];
      out[t * m + i] = sum;
    }
}

}  // namespace jaxssm
