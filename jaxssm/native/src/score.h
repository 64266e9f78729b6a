// The log-likelihood and its gradient. kalman/score.py has the formulas.
#pragma once

#include "backward.h"
#include "observation_score.h"

namespace jaxssm {

// Sums over time in a padded matrix, which is emptied into a gradient each period if that
// gradient has a time axis, and otherwise at the end.
class Total {
 public:
  Total(Timed<double> out, Index rows, Index columns, double factor, Arena& arena)
      : sum(out ? arena.zeros(padded(rows) * padded(columns)) : nullptr),
        out_(out),
        rows_(rows),
        columns_(columns),
        factor_(factor) {}

  JAXSSM_INLINE void close(Index t) {
    if (t == 0 || out_.varies()) write(t);
  }

  double* const sum;

 private:
  JAXSSM_NOINLINE void write(Index t) {
    for (Index i = 0; i < rows_; ++i)
      add_unpadded(columns_, out_[t] + i * columns_, factor_, sum + i * padded(columns_));
    clear(sum, rows_ * padded(columns_));
  }

  const Timed<double> out_;
  const Index rows_, columns_;
  const double factor_;
};

// Adds the wanted gradients to `out`, which starts at zero.
template <class W>
double score(const System& s, const Gradients& out, Arena& arena) {
  const bool of_rows = out.of_rows(), moments = out.design || out.transition;
  const Keep keep = moments ? Keep::kMoments : out.any() ? Keep::kInnovations : Keep::kNothing;
  Filter<W> filter(s, keep, arena, keep == Keep::kNothing);
  const double value = filter.run();
  if (keep == Keep::kNothing || !std::isfinite(value)) return value;

  const Index m = s.states;
  const W width(m);
  ObservationScore rows_score(s, out, filter.observations, arena);
  Backward<W> pass(filter,
                   {moments, bool(out.transition), bool(out.design),
                    out.obs_noise && rows_score.transformed},
                   arena);
  Total intercept(out.state_intercept, 1, m, 1, arena), transition(out.transition, m, m, 1, arena);
  Total noise(out.state_noise, s.full_state_noise ? m : 1, m, 0.5, arena);

  for (Index t = s.periods - 1; t >= 0; --t) {
    pass.enter(t);
    if (intercept.sum) {
      add(width, intercept.sum, 1, pass.r);
      intercept.close(t);
    }
    if (noise.sum) {
      if (s.full_state_noise) {
        const double weight = pass.weight, *r = pass.r, *N = pass.N;
        for (Index j = 0; j < width; j += 4) {
          const Vec right = load(r + j);
          for (Index i = j, at = j * width + j; i < m; ++i, at += width)
            store(noise.sum + at, load(noise.sum + at) + (r[i] * right - weight * load(N + at)));
        }
        if (t == 0 || out.state_noise.varies()) mirror(width, noise.sum);
      } else {
        for (Index j = 0; j < width; j += 4)
          store(noise.sum + j, load(noise.sum + j) + load(pass.r + j) * load(pass.r + j));
        if (pass.weight)
          for (Index i = 0; i < m; ++i) noise.sum[i] -= pass.weight * pass.N[i * width + i];
      }
      noise.close(t);
    }
    pass.through_transition();
    if (transition.sum) {
      add_outer(width, transition.sum, m, 1, pass.disturbance(), pass.state);
      if (pass.weight) add(m * width, transition.sum, pass.weight, pass.cross);
      transition.close(t);
    }
    const Rows& rows = filter.observations.rows_at(t, [&](Rows& old) { rows_score.retire(old); });
    pass.through_rows(rows);
    if (of_rows) rows_score.add_period(t, rows, pass);
  }
  rows_score.finish();
  if (out.mean) std::copy_n(pass.r, m, out.mean.data);
  if (out.cov)
    for (Index i = 0; i < m; ++i)
      for (Index j = 0; j < m; ++j)
        out.cov.data[i * m + j] = 0.5 * (pass.r[i] * pass.r[j] - pass.N[i * width + j]);
  return value;
}

}  // namespace jaxssm
