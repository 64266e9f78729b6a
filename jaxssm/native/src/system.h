// The arrays of one state space system, as they lie in the caller's buffers.
#pragma once

#include "arena.h"
#include "dense.h"

namespace jaxssm {

// An array with a time axis. The stride is zero when it does not vary.
template <class T>
struct Timed {
  T* data = nullptr;
  Index stride = 0;
  T* operator[](Index t) const { return data + t * stride; }
  bool varies() const { return stride != 0; }
  explicit operator bool() const { return data != nullptr; }
};

template <class T>
struct Arrays {
  Timed<T> y, obs_intercept, design, obs_noise, transition, state_intercept, state_noise, mean, cov;
};

// Where to add each gradient. A null array is not wanted.
struct Gradients : Arrays<double> {
  bool of_rows() const { return y || obs_intercept || design || obs_noise; }
  bool any() const {
    return of_rows() || transition || state_intercept || state_noise || mean || cov;
  }
};

// The numbers are those of `METHOD_CODES` in kalman/kernels.py. kSigned is kUnivariate for a
// system whose observation variances may be negative.
enum class Method { kKalman = 0, kUnivariate = 1, kCollapsed = 2, kSigned = 3 };

struct System : Arrays<const double> {
  Index periods, series, states;
  bool full_obs_noise, full_state_noise;  // a matrix, where false means a diagonal
  const bool* diffuse;
  double epsilon;  // of the caller's numbers, which may have been float32
  Method method;

  Index length(Timed<const double> array) const { return array.varies() ? periods : 1; }
  double obs_variance(Index t, Index j) const {
    return obs_noise[t][full_obs_noise ? j * series + j : j];
  }
  double state_variance(Index t, Index i) const {
    return state_noise[t][full_state_noise ? i * states + i : i];
  }
};

// The periods up to the last observation, which are all that the likelihood depends on.
inline Index observed_periods(const System& s) {
  Index end = s.periods * s.series;
  while (end >= 4 && is_all_nan(load(s.y.data + end - 4))) end -= 4;
  while (end && std::isnan(s.y.data[end - 1])) --end;
  return (end + s.series - 1) / s.series;
}

// The tests of `is_covariance` in linalg/covariance.py.
JAXSSM_NOINLINE bool is_covariance(const double* a, Index size, double epsilon, double* work) {
  const Index width = padded(size);
  double *root = work + size * width, *floor = root + size;
  const double slack = 1 + std::sqrt(epsilon);
  for (Index i = 0; i < size; ++i) {
    const double variance = a[i * size + i];
    if (!(variance >= 0 && variance < kInfinity)) return false;
    root[i] = std::sqrt(variance);
    for (Index j = 0; j < i; ++j) {
      const double lower = a[i * size + j], upper = a[j * size + i], bound = root[i] * root[j];
      if (!(std::abs(lower - upper) <= 1e-3 * bound && std::abs(lower) <= 2 * bound)) return false;
      work[i * width + j] = work[j * width + i] = 0.5 * (lower + upper);
    }
    work[i * width + i] = variance > 0 ? variance * slack : 1;
  }
  eliminate(width, work, size, floor);
  for (Index i = 0; i < size; ++i)
    if (!(work[i * width + i] > 0)) return false;
  return true;
}

JAXSSM_NOINLINE bool valid_noise(Timed<const double> noise, Index length, Index size, bool full,
                        double epsilon, Arena& arena) {
  bool valid = true;
  if (full) {
    if (length == 1 && std::all_of(noise.data, noise.data + size * size, [](double x) { return x == 0; }))
      return true;
    double* work = arena.zeros((size + 2) * padded(size));
    for (Index t = 0; t < length; ++t) valid &= is_covariance(noise[t], size, epsilon, work);
  } else {
    for (Index i = 0; i < length * size; ++i)
      valid &= noise.data[i] >= 0 && noise.data[i] < kInfinity;
  }
  return valid;
}

inline bool valid_covariances(const System& s, Arena& arena) {
  return (s.method == Method::kSigned ||
          valid_noise(s.obs_noise, s.length(s.obs_noise), s.series, s.full_obs_noise, s.epsilon,
                      arena)) &&
         valid_noise(s.state_noise, s.length(s.state_noise), s.states, s.full_state_noise,
                     s.epsilon, arena) &&
         valid_noise(s.cov, 1, s.states, true, s.epsilon, arena);
}

}  // namespace jaxssm
