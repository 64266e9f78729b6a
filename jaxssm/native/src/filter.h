// The forward pass: the Kalman filter on independent scalar observations.
#pragma once

#include "observation.h"
#include "start.h"
#include "transition.h"

namespace jaxssm {

// What a period contributes that does not depend on the data. Periods share one of these
// while the covariance stands still.
struct Gains {
  Index first_period;
  double* gain;       // a row for each observation
  double* precision;  // 1 / F for each observation
  double* cov;        // the filtered covariance
  // With Keep::kRows, the observations too: how many, their design and their noise's root.
  Index rows = 0;
  double *design = nullptr, *root = nullptr;
};

struct Period {
  const Gains* gains;
  double* innovation;  // followed by the observations themselves, if collapsed
  double* mean;        // the filtered mean
};

// How a period's innovations and filtered mean load on delta, before it is integrated out.
struct Augmented {
  const Augmented* previous;
  double *innovation, *mean;
};

// What the filter leaves for a backward pass. Each includes the ones before.
enum class Keep { kNothing, kInnovations, kMoments, kRows };

template <class W>
class Filter {
 public:
  Filter(const System& s, Keep keep, Arena& arena)
      : system(s),
        scale_(natural_scale(s, arena)),
        observations(s, scale_.noise, arena),
        transition(s, arena),
        start(s, scale_.information, arena),
        m_(s.states),
        width_(m_),
        keep_(keep),
        arena_(arena),
        cov_(arena.zeros(width_ * width_)),
        next_cov_(arena.zeros(width_ * width_)),
        noise_(arena.zeros(m_ * width_)),
        moment_(arena.zeros(width_)),
        variances_(arena.zeros(width_)),
        next_loadings_(arena.zeros(m_ * start.width)) {
    copy(m_ * width_, cov_, start.cov);
    if (keep != Keep::kNothing) periods = arena.take<Period>(s.periods);
    if (keep < Keep::kMoments) spare_.cov = transition.new_matrix(arena);
    if (keep == Keep::kNothing) {
      spare_.gain = arena.take(s.series * width_);
      spare_.precision = arena.take(s.series);
      spare_loading_ = arena.take(start.width);
    }
    if (s.method == Method::kKalman) {
      const Index wide = padded(s.series);
      block_ = arena.take(s.series * (wide + width_));
      block_work_ = arena.take(wide * (wide + 2 * width_ + 1));
    }
  }

  // The log-likelihood, or NaN if an innovation has no variance or delta is not determined.
  JAXSSM_NOINLINE double run() {
    const System& s = system;
    const W width = width_;
    const bool invariant = !(s.design.varies() || s.obs_noise.varies() || s.transition.varies() ||
                             s.state_noise.varies());
    double *mean = arena_.zeros(width), *next_mean = arena_.zeros(width);
    double* intercept = arena_.zeros(width);
    double* spare_innovation = arena_.take(s.series);
    copy_matrix(1, m_, mean, 0, s.mean.data, 0);
    const bool drifts = nonzero_span(s.length(s.state_intercept) * m_, s.state_intercept.data).end;
    bool augmented = start.count > 0;
    Index observed = 0, next_attempt = start.count;
    double deviance = 0;
    LogSum log_precision;
    const Rows* steady_for = nullptr;
    const Gains* gains = nullptr;

    for (Index t = 0; t < s.periods; ++t) {
      const Rows& rows = observations.rows_at(t, [&](Rows&) { steady_for = nullptr; });
      const Index count = rows.count;
      deviance += observations.read(rows, t);
      observed += rows.observed;
      transition.move_to(t);
      if (&rows != steady_for) {
        gains = advance_covariance(rows, t);
        if (!gains) return kNaN;
        const bool steady = invariant && !augmented && same_covariance(width, m_, cov_, next_cov_);
        steady_for = steady ? &rows : nullptr;
        std::swap(cov_, next_cov_);
      }

      const double* values = observations.values;
      double* innovation = periods ? arena_.take(2 * count) : spare_innovation;
      double squares = 0;
      for (Index i = 0; i < count; ++i) {
        const double v = values[i] - dot(width, rows.design + i * width, mean);
        add(width, mean, v, gains->gain + i * width);
        innovation[i] = v;
        squares += v * v * gains->precision[i];
        log_precision.add(gains->precision[i]);
      }
      if (periods) {
        periods[t] = {gains, innovation, nullptr};
        if (rows.collapsed) std::copy_n(values, count, innovation + count);
        if (keep_ >= Keep::kMoments) copy(width, periods[t].mean = arena_.take(width), mean);
      }

      if (!transition.is_identity()) {
        transition.times_vector(kForward, next_mean, mean);
        std::swap(mean, next_mean);
      }
      if (drifts) {
        if (t == 0 || s.state_intercept.varies())
          copy_matrix(1, m_, intercept, 0, s.state_intercept[t], 0);
        add(width, mean, 1, intercept);
      }

      if (!augmented) {
        deviance += squares;
        continue;
      }
      advance_loadings(rows, *gains, innovation);
      augmented_periods = t + 1;
      const bool last = t + 1 == s.periods;
      if (observed >= next_attempt || last) {
        augmented = !start.integrate(mean, cov_, last);
        next_attempt = observed + observed / 8;
      }
    }
    if (augmented) return kNaN;
    constexpr double kLogTwoPi = 1.8378770664093454836;
    return -0.5 * (observed * kLogTwoPi + deviance + start.deviance - log_precision.value());
  }

  const System& system;
  const NaturalScale scale_;
  Observations observations;
  Transition<W> transition;
  Start start;
  Period* periods = nullptr;
  Index augmented_periods = 0;
  const Augmented* last_augmented = nullptr;

 private:
  // Updates cov_ with the rows and predicts it into next_cov_.
  JAXSSM_NOINLINE const Gains* advance_covariance(const Rows& rows, Index t) {
    const W width = width_;
    const Index m = m_, count = rows.count;
    Gains* gains = &spare_;
    if (periods) {
      gains = arena_.take<Gains>(1);
      *gains = {t, arena_.take(count * width), arena_.take(count),
                keep_ >= Keep::kMoments ? transition.new_matrix(arena_) : spare_.cov};
      if (keep_ == Keep::kRows) {
        gains->rows = count;
        copy(count * width, gains->design = arena_.take(count * width), rows.design);
        gains->root = arena_.take(count);
        for (Index i = 0; i < count; ++i) gains->root[i] = std::sqrt(rows.variance[i]);
      }
    }
    for (Index i = 0; i < m; ++i)
      variances_[i] = std::max(cov_[i * width + i], start.cov[i * width + i]);
    const Index stride = block_ && count ? factor_innovations(rows) : 0;

    const double* cov = cov_;
    for (Index i = 0; i < count; ++i) {
      const double* z = rows.design + i * width;
      const double* moment = moment_;
      double variance;
      if (stride) {
        moment = block_ + (i + 1) * stride - width;
        variance = block_[i * stride + i];
      } else {
        combine(width, moment_, rows.span[i], z, cov);
        variance = dot(width, z, moment) + rows.variance[i];
      }
      Vec rounding{};
      for (Index j = 0; j < width; j += 4)
        rounding += load(z + j) * load(z + j) * load(variances_ + j);
      if (!(variance > 4 * kEpsilon * total(rounding))) return nullptr;
      const double precision = gains->precision[i] = 1 / variance;
      scale(width, gains->gain + i * width, precision, moment);
      add_square(width, gains->cov, cov, m, -precision, moment);
      cov = gains->cov;
    }
    if (!count) copy(m * width, gains->cov, cov);

    transition.sandwich(kForward, next_cov_, gains->cov);
    const double* noise = system.state_noise[t];
    if (system.full_state_noise) {
      if (t == 0 || system.state_noise.varies()) {
        copy_symmetric(m, noise_, width, noise);
        noisy_ = padded(nonzero_span(m * width, noise_).end);
      }
      add(noisy_, next_cov_, 1, noise_);
    } else {
      for (Index i = 0; i < m; ++i) next_cov_[i * width + i] += noise[i];
    }
    return gains;
  }

  // The conventional filter: forms [Z P Z' + H | Z P] and factors all innovations at once.
  // Returns the stride of block_.
  JAXSSM_NOINLINE Index factor_innovations(const Rows& rows) {
    const Index count = rows.count, wide = padded(count), stride = wide + width_;
    double *moments = block_work_, *design_t = moments + wide * width_;
    double *cov = design_t + wide * width_, *floor = cov + wide * wide;
    multiply(width_, moments, nullptr, count, m_, 1, plain(rows.design, width_), cov_);
    transpose(wide, width_, design_t, rows.design);
    multiply(wide, cov, nullptr, count, m_, 1, plain(moments, width_), design_t);
    for (Index i = 0; i < count; ++i) cov[i * wide + i] += rows.variance[i];
    copy_matrix(count, wide, block_, stride, cov, wide);
    copy_matrix(count, width_, block_ + wide, stride, moments, width_);
    clear(floor, count);
    eliminate(stride, block_, count, floor);
    return stride;
  }

  // Filters the loadings on delta as the mean was filtered, with observations of zero.
  JAXSSM_NOINLINE void advance_loadings(const Rows& rows, const Gains& gains,
                                        const double* innovation) {
    const AnyWidth wide(start.count);
    Augmented* record = nullptr;
    if (periods) {
      record = arena_.take<Augmented>(1);
      *record = {last_augmented, arena_.take(rows.count * wide), nullptr};
      last_augmented = record;
    }
    for (Index i = 0; i < rows.count; ++i) {
      double* w = record ? record->innovation + i * wide : spare_loading_;
      combine(wide, w, rows.span[i], rows.design + i * width_, start.loadings);
      scale(wide, w, -1, w);
      add_outer(wide, start.loadings, m_, 1, gains.gain + i * width_, w);
      start.absorb(w, innovation[i], std::sqrt(gains.precision[i]));
    }
    if (keep_ >= Keep::kMoments)
      copy(m_ * wide, record->mean = arena_.take(m_ * wide), start.loadings);
    transition.times_matrix(kForward, wide, next_loadings_, start.loadings);
    std::swap(start.loadings, next_loadings_);
  }

  const Index m_;
  const W width_;
  const Keep keep_;
  Arena& arena_;
  double *cov_, *next_cov_, *noise_, *moment_, *variances_, *next_loadings_;
  double *block_ = nullptr, *block_work_ = nullptr, *spare_loading_ = nullptr;
  Gains spare_{};
  Index noisy_ = 0;  // noise_ is zero from here on
};

}  // namespace jaxssm
