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

// A large covariance is updated for this many observations in one pass.
constexpr Index kGroup = 4;

template <class W>
class Filter {
 public:
  // Only the likelihood and the means can do with a start that is deferred in part.
  JAXSSM_SETUP Filter(const System& s, Keep keep, Arena& arena, bool may_defer = false)
      : system(s),
        scale_(natural_scale(s, arena)),
        observations(s, scale_.noise, arena),
        transition(s, arena),
        start(s, scale_.information, arena),
        m_(s.states),
        width_(m_),
        keep_(keep),
        may_defer_(may_defer),
        signed_(s.method == Method::kSigned),
        arena_(arena),
        cov_(arena.zeros((width_ + 2) * width_) + width_),
        next_cov_(arena.zeros((width_ + 2) * width_) + width_),
        noise_(arena.zeros(m_ * width_)),
        moments_(arena.zeros(kGroup * width_)),
        roots_(arena.zeros((kGroup + 2) * width_) + width_),
        variances_(arena.zeros(width_)),
        first_variances_(arena.zeros(width_)),
        next_loadings_(arena.zeros(m_ * start.width)) {
    copy(m_ * width_, cov_, start.cov);
    for (Index i = 0; i < m_; ++i) first_variances_[i] = start.cov[i * width_ + i];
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
    double *mean = transition.new_vector(arena_), *next_mean = transition.new_vector(arena_);
    double* intercept = arena_.zeros(width);
    double* spare_innovation = arena_.take(s.series);
    copy_matrix(1, m_, mean, 0, s.mean.data, 0);
    const bool drifts = nonzero_span(s.length(s.state_intercept) * m_, s.state_intercept.data).end;
    bool augmented = start.count > 0;
    Index observed = 0, next_attempt = start.count;
    // The posterior precision has as many negative eigenvalues as there are more negative
    // variances of the noise than of the innovations.
    Index surplus = 0;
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
        const bool steady = invariant && !augmented && same_variance(*cov_, *next_cov_) &&
                            same_covariance(width, m_, cov_, next_cov_);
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
        log_precision.add(std::abs(gains->precision[i]));
      }
      if (signed_)
        for (Index i = 0; i < count; ++i)
          surplus += (rows.variance[i] < 0) - (gains->precision[i] < 0);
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
      Start& active = late ? *late : start;
      advance_loadings(active, rows, *gains, innovation);
      (late ? late_periods : augmented_periods) = t + 1;
      const bool last = t + 1 == s.periods;
      if (observed >= next_attempt || last) {
        const bool defers = may_defer_ && !late && !last;
        augmented = !(defers ? active.integrate_touched(mean, cov_)
                             : active.integrate(mean, cov_, last));
        next_attempt = observed + observed / 8;
        if (!augmented && active.deferred_count) {
          late = new (arena_.take<Start>(1)) Start(start, arena_);
          augmented = true;
        }
      }
    }
    if (late) deviance += late->deviance;
    if (augmented || surplus) return kNaN;
    return -0.5 * (observed * kLogTwoPi + deviance + start.deviance - log_precision.value());
  }

  const System& system;
  const NaturalScale scale_;
  Observations observations;
  Transition<W> transition;
  Start start;
  Period* periods = nullptr;
  Start* late = nullptr;  // of what `start` has deferred, from its last period on
  Index augmented_periods = 0, late_periods = 0;  // where each of the two ends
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
    const Span seen = count == 1 ? rows.span[0] : Span{0, m};
    for (Index j = seen.begin & ~3; j < seen.end; j += 4) {
      const double* at = cov_ + j * width + j;
      const Vec diagonal{at[0], at[width + 1], at[2 * width + 2], at[3 * width + 3]};
      const Vec first = load(first_variances_ + j);
      store(variances_ + j, diagonal > first ? diagonal : first);
    }
    const Index stride = block_ && count ? factor_innovations(rows) : 0;
    const bool kept = keep_ >= Keep::kMoments;
    double* filtered = transition.is_identity() && !kept ? next_cov_ : gains->cov;
    const double *cov = cov_, *pending = nullptr;
    for (Index i = 0; i < count;) {
      if (width > 8 && !stride && !signed_ && count - i >= kGroup) {
        if (!update_group(rows, i, cov, *gains)) return nullptr;
        less_four_squares(width, filtered, cov, m, roots_);
        cov = filtered, i += kGroup;
        continue;
      }
      const double* z = rows.design + i * width;
      const double* moment = moments_;
      double variance;
      if (stride) {
        moment = block_ + (i + 1) * stride - width;
        variance = block_[i * stride + i];
      } else {
        const auto [begin, end] = rows.span[i];
        combine_inline(width, moments_, nullptr, end - begin, z + begin, cov + begin * width);
        variance = dot(width, z, moment) + rows.variance[i];
      }
      if (!above_rounding(signed_ ? std::abs(variance) : variance, z, rows.span[i])) return nullptr;
      const double precision = gains->precision[i] = 1 / variance;
      scale(width, gains->gain + i * width, precision, moment);
      if (++i == count && !kept && transition.shifts() && variance > 0) {
        scale(width, roots_, std::sqrt(variance) * precision, moment);
        pending = roots_;
      } else {
        add_square(width, filtered, cov, m, -precision, moment);
        cov = filtered;
      }
    }
    if (!count) copy(m * width, filtered, cov), cov = filtered;

    if (pending) transition.sandwich_less_square(next_cov_, cov, pending);
    else if (cov != next_cov_) transition.sandwich(kForward, next_cov_, cov);
    add_state_noise(t);
    return gains;
  }

  JAXSSM_INLINE bool above_rounding(double variance, const double* z, Span span) const {
    Vec rounding{};
    for (Index j = span.begin & ~3; j < span.end; j += 4)
      rounding += load(z + j) * load(z + j) * load(variances_ + j);
    return variance > 4 * kEpsilon * total(rounding);
  }

  // The gains of a group of rows, by factoring the covariance of their innovations. The sum of
  // the squares of roots_ is what they take from `cov`.
  JAXSSM_NOINLINE bool update_group(const Rows& rows, Index first, const double* cov,
                                    Gains& gains) {
    const W width = width_;
    const double* z = rows.design + first * width;
    double *moments = moments_, *precision = gains.precision + first;
    for (Index k = 0; k < kGroup; ++k) {
      const auto [begin, end] = rows.span[first + k];
      combine_inline(width, moments + k * width, nullptr, end - begin, z + k * width + begin,
                     cov + begin * width);
    }
    double pairs[kGroup][kGroup], links[kGroup][kGroup];
    JAXSSM_EACH(k, kGroup)
      JAXSSM_EACH(l, k + 1) pairs[k][l] = dot(width, z + k * width, moments + l * width);
    bool valid = true;
    JAXSSM_EACH(k, kGroup) {
      double variance = pairs[k][k] + rows.variance[first + k];
      double* moment = moments + k * width;
      JAXSSM_EACH(l, k) {
        JAXSSM_EACH(j, l) pairs[k][l] -= links[l][j] * pairs[k][j];
        links[k][l] = pairs[k][l] * precision[l];
        variance -= links[k][l] * pairs[k][l];
        add(width, moment, -links[k][l], moments + l * width);
      }
      valid &= above_rounding(variance, z + k * width, rows.span[first + k]);
      precision[k] = 1 / variance;
      scale(width, gains.gain + (first + k) * width, precision[k], moment);
      scale(width, roots_ + k * width, std::sqrt(variance) * precision[k], moment);
    }
    return valid;
  }

  JAXSSM_INLINE void add_state_noise(Index t) {
    const W width = width_;
    const double* noise = system.state_noise[t];
    const bool changed = t == 0 || system.state_noise.varies();
    if (system.full_state_noise) {
      if (changed) {
        copy_symmetric(m_, noise_, width, noise);
        noisy_ = padded(nonzero_span(m_ * width, noise_).end);
      }
      return add(noisy_, next_cov_, 1, noise_);
    }
    if (changed)
      for (noisy_ = m_; noisy_ && noise[noisy_ - 1] == 0;) --noisy_;
    // Whole blocks, because a vector read soon after a scalar write would stall.
    static constexpr double kUnits[7] = {0, 0, 0, 1, 0, 0, 0};
    for (Index i = 0; i < noisy_; ++i) {
      double* block = next_cov_ + i * width + (i & ~3);
      store(block, load(block) + noise[i] * load(kUnits + 3 - (i & 3)));
    }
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
  JAXSSM_NOINLINE void advance_loadings(Start& start, const Rows& rows, const Gains& gains,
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
      start.absorb(w, innovation[i], gains.precision[i]);
    }
    if (keep_ >= Keep::kMoments)
      copy(m_ * wide, record->mean = arena_.take(m_ * wide), start.loadings);
    transition.times_matrix(kForward, wide, next_loadings_, start.loadings);
    copy(m_ * wide, start.loadings, next_loadings_);
  }

  const Index m_;
  const W width_;
  const Keep keep_;
  const bool may_defer_, signed_;
  Arena& arena_;
  double *cov_, *next_cov_, *noise_, *moments_, *roots_, *variances_, *first_variances_;
  double* next_loadings_;
  double *block_ = nullptr, *block_work_ = nullptr, *spare_loading_ = nullptr;
  Gains spare_{};
  Index noisy_ = 0;  // noise_ is zero from here on
};

}  // namespace jaxssm
