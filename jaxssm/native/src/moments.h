// The filter's moments, residuals and likelihood terms, with delta integrated out given the data
// so far. kalman/moments.py has the mathematics. They are read from what a `Filter` leaves.
#pragma once

#include "filter.h"

namespace jaxssm {

// What is known of delta: the least-squares problem |R delta + b|^2, whose rows may still be empty.
class Knowledge {
 public:
  // From a start that the filter has not yet moved.
  JAXSSM_SETUP Knowledge(const System& s, const Start& start, Arena& arena)
      : m_(s.states),
        count_(start.count),
        wide_(start.width),
        tolerance_(std::cbrt(s.epsilon * s.epsilon)) {
    for (double** vector : {&right_, &squares_, &added_, &row_, &normal_, &mean_})
      *vector = arena.zeros(wide_);
    for (double** matrix : {&triangle_, &unknown_, &root_, &overlap_})
      *matrix = arena.zeros(count_ * wide_);
    for (double** matrix : {&spread_, &free_, &projected_}) *matrix = arena.zeros(m_ * wide_);
    sizes_ = arena.take(m_);
    for (Index j = 0; j < count_; ++j) {
      const double prior = triangle_[j * wide_ + j] = start.pivot(j);
      squares_[j] = prior * prior;
      if (prior > 0) {
        pivots_.add(prior);
        continue;
      }
      unknown_[unknown_count++ * wide_ + j] = 1;
      for (Index i = 0; i < m_; ++i)
        if (start.loadings[i * wide_ + j] != 0) added_[j] = start.cov[i * padded(m_) + i];
    }
  }

  // Rotates in the equation 0 = v + w' delta + noise. Gives its recursive residual, or NaN if it
  // added to the rank.
  JAXSSM_NOINLINE double absorb(const double* w, double v, double precision) {
    scale(wide_, row_, std::sqrt(precision), w);
    v *= std::sqrt(precision);
    for (Index j = 0; j < count_; ++j) squares_[j] += row_[j] * row_[j];
    for (Index j = 0; j < count_; row_[j++] = 0) {
      double* upper = triangle_ + j * wide_;
      if (upper[j] == 0 && row_[j] * row_[j] > tolerance_ * tolerance_ * squares_[j]) {
        const double sign = std::copysign(1.0, row_[j]);
        scale(wide_, upper, sign, row_);
        right_[j] = sign * v;
        determine(upper);
        return kNaN;
      }
      if (upper[j] == 0 || row_[j] == 0) continue;
      const double radius = std::sqrt(upper[j] * upper[j] + row_[j] * row_[j]);
      const double cosine = upper[j] / radius, sine = row_[j] / radius, b = right_[j];
      pivots_.add(1 / cosine);
      rotate(j, wide_, upper, row_, cosine, sine);
      right_[j] = cosine * b + sine * v;
      v = cosine * v - sine * b;
    }
    return v;
  }

  // Of the precision, over the directions determined.
  double log_det() const { return 2 * pivots_.value(); }

  // Finds the mean of delta and a root of the finite part of its variance, for `add_marginal`.
  JAXSSM_NOINLINE void solve() {
    clear(root_, count_ * wide_);
    for (Index j = count_ - 1; j >= 0; --j) {
      double* row = root_ + j * wide_;
      const double* upper = triangle_ + j * wide_;
      if (upper[j] == 0) continue;
      combine(AnyWidth(count_), row, nullptr, count_ - j - 1, upper + j + 1, row + wide_);
      row[j] = -1;
      scale(wide_, row, -1 / upper[j], row);
    }
    multiply(wide_, overlap_, nullptr, unknown_count, count_, 1, plain(unknown_, wide_), root_);
    multiply(wide_, root_, root_, count_, unknown_count, -1, transposed(unknown_, wide_), overlap_);
    for (Index j = 0; j < count_; ++j) mean_[j] = -any_dot(wide_, root_ + j * wide_, right_);
  }

  // Adds the part of delta to a state's moments given delta, which are not padded.
  JAXSSM_NOINLINE void add_marginal(const double* loadings, double* mean, double* cov) {
    multiply(wide_, spread_, nullptr, m_, count_, 1, plain(loadings, wide_), root_);
    clear(free_, m_ * wide_);
    for (Index i = 0; i < m_; ++i) {
      const double* row = loadings + i * wide_;
      mean[i] += any_dot(wide_, row, mean_);
      for (Index k = 0; k < unknown_count; ++k) {
        const double* direction = unknown_ + k * wide_;
        double size = 0;
        for (Index j = 0; j < count_; ++j) size += std::abs(row[j] * direction[j]);
        free_[i * wide_ + k] = unless_rounding(any_dot(wide_, row, direction), size);
      }
      sizes_[i] = std::sqrt(any_dot(wide_, free_ + i * wide_, free_ + i * wide_));
    }
    multiply(wide_, projected_, nullptr, m_, unknown_count, 1, plain(free_, wide_), unknown_);
    for (Index i = 0; i < m_; ++i) {
      product(wide_, row_, projected_ + i * wide_, added_);
      for (Index k = 0; k <= i; ++k) {
        double value = cov[i * m_ + k] + dot(wide_, spread_ + i * wide_, spread_ + k * wide_);
        if (const double size = sizes_[i] * sizes_[k]) {
          const double infinite = dot(wide_, free_ + i * wide_, free_ + k * wide_);
          value -= dot(wide_, row_, projected_ + k * wide_);
          if (unless_rounding(infinite, size)) value = infinite * kInfinity;
        }
        cov[i * m_ + k] = cov[k * m_ + i] = value;
      }
    }
  }

  Index unknown_count = 0;

 private:
  double unless_rounding(double value, double size) const {
    return std::abs(value) > tolerance_ * size ? value : 0;
  }

  // Reflects what a new row of R determines into one of the unknown directions, and drops that.
  void determine(const double* row) {
    Index pivot = 0;
    double squares = 0;
    for (Index k = 0; k < unknown_count; ++k) {
      normal_[k] = dot(wide_, unknown_ + k * wide_, row);
      squares += normal_[k] * normal_[k];
      if (std::abs(normal_[k]) > std::abs(normal_[pivot])) pivot = k;
    }
    const double length = std::sqrt(squares);
    pivots_.add(length);
    normal_[pivot] += std::copysign(length, normal_[pivot]);
    const double weight = 1 / (length * std::abs(normal_[pivot]));
    for (Index j = 0; j < count_; ++j) {
      double sum = 0, size = 0;
      for (Index k = 0; k < unknown_count; ++k) {
        const double term = weight * normal_[k] * unknown_[k * wide_ + j];
        sum += term, size += std::abs(term);
      }
      for (Index k = 0; k < unknown_count && size; ++k) {
        double& entry = unknown_[k * wide_ + j];
        entry = unless_rounding(entry - sum * normal_[k], size * std::abs(normal_[k]));
      }
    }
    copy(wide_, unknown_ + pivot * wide_, unknown_ + --unknown_count * wide_);
    if (unknown_count) return;
    pivots_ = LogSum();  // The triangle's own determinant is free of the basis's rounding.
    for (Index j = 0; j < count_; ++j) pivots_.add(triangle_[j * wide_ + j]);
  }

  const Index m_, count_, wide_;
  const double tolerance_;
  double *triangle_, *right_, *squares_;  // R, b, and the squared length of each column
  double* unknown_;                       // orthonormal rows: the directions not yet determined
  double* added_;                         // the finite variance that each diffuse state was given
  double *mean_, *root_;
  double *row_, *normal_, *overlap_, *spread_, *free_, *projected_, *sizes_;
  LogSum pivots_;
};

// The fields of `FilterResult`. All but the terms may be null together.
struct FilterOutputs {
  double *terms, *predicted_mean, *predicted_cov, *filtered_mean, *filtered_cov, *residuals;
};

// Period t's term of the log-likelihood, and its residuals unless they are null. `loadings` are
// those of its innovations on delta, or null once that is integrated out.
JAXSSM_NOINLINE double period_term(Observations& observations, Index t, const Period& period,
                                   const double* loadings, Index wide, Knowledge& knowledge,
                                   double* residuals) {
  const Rows& rows = observations.rows_at(t, [](Rows&) {});
  double deviance = rows.observed * kLogTwoPi + (rows.collapsed ? observations.read(rows, t) : 0);
  if (loadings) deviance -= knowledge.log_det();
  for (Index i = 0; i < rows.count; ++i) {
    const double v = period.innovation[i], precision = period.gains->precision[i];
    const double residual =
        loadings ? knowledge.absorb(loadings + i * wide, v, precision) : v * std::sqrt(precision);
    deviance += (std::isnan(residual) ? 0 : residual * residual) - std::log(precision);
    if (residuals) residuals[rows.series[i]] = residual;
  }
  if (loadings) deviance += knowledge.log_det();
  return -0.5 * deviance;
}

// False if there is no likelihood. Residuals need rows that are not collapsed.
template <class W>
bool filter_moments(const System& s, const FilterOutputs& out, Arena& arena) {
  Filter<W> filter(s, out.residuals ? Keep::kMoments : Keep::kInnovations, arena);
  const Index m = s.states, square = m * m;
  const W width(m);
  const AnyWidth wide(filter.start.count);
  Knowledge knowledge(s, filter.start, arena);
  double* loadings = arena.take(m * wide);
  copy(m * wide, loadings, filter.start.loadings);
  if (!std::isfinite(filter.run())) return false;

  const Augmented** records = arena.zeros<const Augmented*>(s.periods);
  const Augmented* last = filter.last_augmented;
  for (Index t = filter.augmented_periods; t-- > 0; last = last->previous) records[t] = last;
  if (out.residuals) {
    std::fill_n(out.residuals, s.periods * s.series, kNaN);
    std::copy_n(s.mean.data, m, out.predicted_mean);
    copy_matrix(m, m, out.predicted_cov, m, filter.start.cov, width);
    if (records[0]) knowledge.solve();
  }
  double *mean = filter.transition.new_vector(arena), *next_mean = arena.zeros(width);
  double* next_cov = arena.zeros((width + 2) * width) + width;

  for (Index t = 0; t < s.periods; ++t) {
    const Period& period = filter.periods[t];
    const Augmented* record = records[t];
    double* residuals = out.residuals ? out.residuals + t * s.series : nullptr;
    if (residuals && records[std::max<Index>(t - 1, 0)])
      knowledge.add_marginal(loadings, out.predicted_mean + t * m, out.predicted_cov + t * square);
    const double* on_delta = record ? record->innovation : nullptr;
    out.terms[t] =
        period_term(filter.observations, t, period, on_delta, wide, knowledge, residuals);
    if (!residuals) continue;

    filter.transition.move_to(t);
    std::copy_n(period.mean, m, out.filtered_mean + t * m);
    copy_matrix(m, m, out.filtered_cov + t * square, m, period.gains->cov, width);
    if (record) {
      knowledge.solve();
      knowledge.add_marginal(record->mean, out.filtered_mean + t * m,
                             out.filtered_cov + t * square);
      filter.transition.times_matrix(kForward, wide, loadings, record->mean);
    }
    if (t + 1 == s.periods) break;

    copy(width, mean, period.mean);
    filter.transition.times_vector(kForward, next_mean, mean);
    filter.transition.sandwich(kForward, next_cov, period.gains->cov);
    const double* noise = s.state_noise[t];
    double* cov = out.predicted_cov + (t + 1) * square;
    copy_matrix(m, m, cov, m, next_cov, width);
    for (Index i = 0; i < m; ++i) {
      out.predicted_mean[(t + 1) * m + i] = next_mean[i] + s.state_intercept[t][i];
      if (!s.full_state_noise) cov[i * m + i] += noise[i];
      for (Index k = 0; k < m && s.full_state_noise; ++k)
        cov[i * m + k] += 0.5 * (noise[i * m + k] + noise[k * m + i]);
    }
  }
  return !knowledge.unknown_count;
}

}  // namespace jaxssm
