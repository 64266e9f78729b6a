// The simulation smoother. kalman/sampler.py has the mathematics.
//
// The filter runs once. Each draw then simulates the filter's errors forwards with the stored
// gains, and smooths the difference between the real and the simulated innovations backwards.
// kalman/replay.py repeats a draw for its derivative, and must take the normals in the same order.
#pragma once

#include "means.h"
#include "random.h"
#include "scalar.h"

namespace jaxssm {

// Gives standard normals the covariance of one period's noise.
template <class W>
class NoiseRoot {
 public:
  NoiseRoot(const double* cov, Index size, bool full, double epsilon, Arena& arena)
      : width_(size), size_(size), full_(full), rows_(arena.zeros((full ? size + 1 : 1) * width_)) {
    if (!full) {
      for (Index i = 0; i < size; ++i) rows_[i] = std::sqrt(cov[i]);
      return;
    }
    double* floor = rows_ + size * width_;
    copy_symmetric(size, rows_, width_, cov);
    for (Index i = 0; i < size; ++i) floor[i] = size * epsilon * cov[i * size + i];
    eliminate(width_, rows_, size, floor);
    size_ = 0;
    for (Index i = 0; i < size; ++i) {
      double* row = rows_ + i * width_;
      if (row[i] > 0) size_ = i + 1;
      scale(width_, row, row[i] > 0 ? 1 / std::sqrt(row[i]) : 0, row);
      clear(row, i);
    }
  }

  Index count() const { return size_; }  // of the normals it takes

  JAXSSM_INLINE void add_to(double* out, const double* normals) const {
    if (full_) return combine(width_, out, out, size_, normals, rows_);
    for (Index j = 0; j < width_; j += 4) {
      const double* z = normals + j;
      const Index left = size_ - j;
      const Vec block = left > 3 ? load(z) : Vec{z[0], left > 1 ? z[1] : 0, left > 2 ? z[2] : 0, 0};
      store(out + j, load(out + j) + load(rows_ + j) * block);
    }
  }

 private:
  const W width_;
  Index size_;
  const bool full_;
  double* const rows_;
};

template <class W>
class Sampler {
 public:
  JAXSSM_SETUP Sampler(Filter<W>& filter, Arena& arena)
      : filter_(filter),
        s_(filter.system),
        m_(s_.states),
        width_(m_),
        wide_(filter.start.count),
        roots_(arena.take<NoiseRoot<W>>(s_.length(s_.state_noise) + 1) + 1),
        errors_(arena.take(s_.periods * width_)),
        vector_(filter.transition.new_vector(arena)),
        next_(filter.transition.new_vector(arena)),
        delta_(arena.zeros(wide_)),
        of_delta_(arena.zeros(wide_)),
        means_(filter, arena) {
    new (roots_ - 1) NoiseRoot<W>(s_.cov.data, m_, true, s_.epsilon, arena);
    for (Index t = 0; t < s_.length(s_.state_noise); ++t)
      new (roots_ + t) NoiseRoot<W>(s_.state_noise[t], m_, s_.full_state_noise, s_.epsilon, arena);
    Index augmented = filter.augmented_periods;
    records_ = arena.take<const Augmented*>(augmented + 1);
    for (const Augmented* record = filter.last_augmented; record; record = record->previous)
      records_[--augmented] = record;
    normals = roots_[-1].count();
    for (Index t = 0; t < s_.periods; ++t) {
      rows_ += filter.periods[t].gains->rows;
      normals += roots_[t * s_.state_noise.varies()].count();
    }
    normals += rows_;
    innovations_ = arena.take(rows_);
  }

  Index normals;  // how many a draw takes

  JAXSSM_NOINLINE void draw(const double* noise, double* out) {
    forward(noise);
    means_.run(errors_, of_delta_, innovations_ + rows_, out);
  }

 private:
  JAXSSM_INLINE void forward(const double* noise) {
    const W width = width_;
    const Start& start = filter_.start;
    Transition<W>& transition = filter_.transition;
    const Index root_stride = s_.state_noise.varies();
    double *error = vector_, *next = next_, *innovation = innovations_;
    clear(error, width);
    if (start.count) clear(delta_, wide_);
    roots_[-1].add_to(error, noise);
    noise += roots_[-1].count();
    for (Index t = 0; t < s_.periods; ++t) {
      const Period& period = filter_.periods[t];
      const Gains& gains = *period.gains;
      for (Index i = 0; i < gains.rows; ++i) {
        const double v = dot(width, gains.design + i * width, error) + gains.root[i] * *noise++;
        add(width, error, -v, gains.gain + i * width);
        *innovation++ = period.innovation[i] - v;
        if (t < filter_.augmented_periods)
          add(wide_, delta_, v * gains.precision[i], records_[t]->innovation + i * wide_);
      }
      copy(width, errors_ + t * width, error);
      transition.move_to(t);
      transition.times_vector(kForward, next, error);
      std::swap(error, next);
      roots_[t * root_stride].add_to(error, noise);
      noise += roots_[t * root_stride].count();
      if (t + 1 == filter_.augmented_periods) {
        // What the simulated innovations say of delta, whitened: standard normals.
        combine(wide_, of_delta_, nullptr, start.count, delta_, start.inverse);
        for (Index i = 0; i < m_; ++i)
          error[i] += any_dot(wide_, start.whitened + i * wide_, of_delta_);
      }
    }
  }

  Filter<W>& filter_;
  const System& s_;
  const Index m_;
  const W width_;
  const AnyWidth wide_;
  NoiseRoot<W>* const roots_;  // of each period, and before them that of the first state
  double *errors_, *vector_, *next_, *delta_, *of_delta_, *innovations_;
  MeanPass<W> means_;
  const Augmented** records_;  // of each period before delta is integrated out
  Index rows_ = 0;  // of all periods
};

// One such draw for one series and one state. It is the smoothed mean of a system whose data, first
// mean and state intercepts have the noise in them. The normals are taken in the same order.
inline bool scalar_sample(const System& s, Generator generator, Timed<const double> given,
                          double* out, Arena& arena) {
  const double* next = given.data;
  auto noise = [&](double variance, bool is_matrix) JAXSSM_LAMBDA {
    if (is_matrix && variance == 0) return 0.0;  // As in `NoiseRoot`, it takes no normal.
    return std::sqrt(variance) * (next ? *next++ : generator.normal());
  };
  const double first_mean = s.mean[0][0] + noise(s.cov[0][0], true);
  double *y = arena.take(s.periods), *intercepts = arena.take(s.periods);
  for (Index t = 0; t < s.periods; ++t) {
    y[t] = std::isnan(s.y[t][0]) ? kNaN : s.y[t][0] - noise(s.obs_noise[t][0], false);
    intercepts[t] = s.state_intercept[t][0] + noise(s.state_noise[t][0], s.full_state_noise);
  }
  System noisy = s;
  noisy.y = {y, 1}, noisy.state_intercept = {intercepts, 1}, noisy.mean = {&first_mean, 0};
  return std::isfinite(scalar_score(noisy, {}, arena, out));
}

// Takes each draw's normals from a row of `given` if it is not null. False if there is no
// likelihood.
template <class W>
bool sample(const System& s, Index draws, Generator generator, Timed<const double> given,
            double* out, Arena& arena) {
  Filter<W> filter(s, Keep::kRows, arena);
  if (!std::isfinite(filter.run())) return false;
  Sampler<W> sampler(filter, arena);
  double* normals = arena.take(sampler.normals);
  for (Index k = 0; k < draws; ++k) {
    for (Index i = 0; i < sampler.normals && !given; ++i) normals[i] = generator.normal();
    sampler.draw(given ? given[k] : normals, out + k * s.periods * s.states);
  }
  return true;
}

}  // namespace jaxssm
