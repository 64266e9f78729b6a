// The states' moments given all the data. kalman/smoother.py has the formulas.
#pragma once

#include "backward.h"

namespace jaxssm {

// Fills `means` and, unless they are null, `covs` and `lag_covs`. False if there is no likelihood.
template <class W>
bool smooth(const System& s, double* means, double* covs, double* lag_covs, Arena& arena) {
  Filter<W> filter(s, Keep::kMoments, arena);
  if (!std::isfinite(filter.run())) return false;
  const Index m = s.states, square = m * m, count = filter.start.count;
  const W width(m);
  const AnyWidth wide(count);
  Backward<W> pass(filter, {true, covs != nullptr}, arena);
  double *cov = arena.zeros(width * width), *lag = arena.zeros(m * width);
  double *work = arena.zeros(std::max<Index>(m, count) * width), *noise = arena.zeros(m * width);
  Index noisy = 0;  // the rows of the state noise from here on are zero

  for (Index t = s.periods - 1; t >= 0; --t) {
    pass.enter(t);
    pass.through_transition();
    copy_matrix(1, m, means + t * m, 0, pass.state, 0);
    if (covs && pass.weight) {
      const double *filtered = pass.period().gains->cov, *moved = pass.cross;
      if (!filter.transition.is_identity()) {
        filter.transition.times_matrix(kBackward, width, work, pass.cross);
        moved = work;
      }
      multiply(width, cov, filtered, m, m, 1, plain(filtered, width), moved);
      if (pass.augmented) {
        multiply(width, work, nullptr, count, m, 1, transposed(pass.D, wide), filtered);
        multiply(width, work, work, count, count, 1, plain(pass.delta_cov, wide), pass.loadings_t);
        multiply(width, cov, cov, m, count, 1, plain(pass.loadings, wide), work);
      }
      mirror(width, cov);

      filter.transition.times_matrix(kForward, width, lag, cov);
      if (!s.full_state_noise) {
        for (Index i = 0; i < m; ++i)
          add(width, lag + i * width, s.state_noise[t][i], pass.cross + i * width);
      } else {
        if (t + 1 == s.periods || s.state_noise.varies()) {
          copy_symmetric(m, noise, width, s.state_noise[t]);
          noisy = (nonzero_span(m * width, noise).end + width - 1) / width;
        }
        multiply(width, lag, lag, noisy, noisy, 1, plain(noise, width), pass.cross);
      }
    }
    if (covs) copy_matrix(m, m, covs + t * square, m, cov, width);
    if (covs && t + 1 < s.periods) copy_matrix(m, m, lag_covs + t * square, m, lag, width);
    pass.through_rows(filter.observations.rows_at(t, [](Rows&) {}));
  }
  return true;
}

}  // namespace jaxssm
