// The log-likelihood, its gradient and the means for one series and one state, in registers.
//
// The filter needs no care for a vague start here, since P h / F has no cancellation. The gradient
// is the filter's own recursion run in reverse.
#pragma once

#include "system.h"

namespace jaxssm {

inline bool is_scalar(const System& s) {
  return s.series == 1 && s.states == 1 && !s.design.varies() && !s.transition.varies() &&
         s.design[0][0] != 0 && s.transition[0][0] != 0;
}

// Adds the wanted gradients to `out`, which starts at zero, or else fills in the smoothed `means`.
inline double scalar_score(const System& s, const Gradients& out, Arena& arena,
                           double* means = nullptr) {
  struct Step {
    double mean, variance, precision;  // the predicted state's moments, and 1 / F
  };
  Step* const steps = arena.take<Step>(s.periods);
  const double z = s.design[0][0], a = s.transition[0][0];
  double mean = s.mean[0][0], variance = s.cov[0][0], squares = 0;
  Index first = 0, observed = 0, surplus = 0;  // The last is as in filter.h.
  LogSum log_precision;

  // A diffuse state is what its first observation says it is.
  double first_mean = 0, first_variance = 0;
  if (s.diffuse[0]) {
    while (first < s.periods && std::isnan(s.y[first][0])) ++first;
    if (first == s.periods) return kNaN;
    first_mean = (s.y[first][0] - s.obs_intercept[first][0]) / z;
    first_variance = s.obs_noise[first][0] / (z * z);
    squares = 2 * (std::log(std::abs(z)) + first * std::log(std::abs(a)));
    mean = s.state_intercept[first][0] + a * first_mean;
    variance = s.state_noise[first][0] + a * a * first_variance;
    surplus = first_variance < 0;
    ++first, ++observed;
  }

  double last_variance = kNaN, last_noise = kNaN, precision = 0, filtered = 0, kept = 0, gain = 0;
  for (Index t = first; t < s.periods; ++t) {
    const double value = s.y[t][0] - s.obs_intercept[t][0], noise = s.obs_noise[t][0];
    const bool seen = !std::isnan(s.y[t][0]);
    if (seen && (variance != last_variance || noise != last_noise)) {
      last_variance = variance, last_noise = noise;
      const double total = z * z * variance + noise;
      if (!(s.method == Method::kSigned ? std::abs(total) > 0 : total > 0)) return kNaN;
      precision = 1 / total;
      kept = noise / total, gain = z * variance * precision, filtered = variance * kept;
    }
    steps[t] = {mean, variance, precision};
    if (seen) {
      const double v = value - z * mean;
      squares += v * precision * v;
      log_precision.add(std::abs(precision));
      surplus += (noise < 0) - (precision < 0);
      mean = kept * mean + gain * value;
      variance = filtered;
      ++observed;
    }
    mean = s.state_intercept[t][0] + a * mean;
    variance = s.state_noise[t][0] + a * a * variance;
  }
  const double value = -0.5 * (observed * kLogTwoPi + squares - log_precision.value());
  if (surplus) return kNaN;
  if (means) {
    double r = 0;
    for (Index t = s.periods - 1; t >= first; --t) {
      const auto [mean, variance, precision] = steps[t];
      const double v = s.y[t][0] - s.obs_intercept[t][0] - z * mean;
      r = std::isnan(v) ? a * r : z * v * precision + a * s.obs_noise[t][0] * precision * r;
      means[t] = mean + variance * r;
    }
    if (first) means[first - 1] = first_mean + first_variance * a * r;
    for (Index t = first - 2; t >= 0; --t) means[t] = (means[t + 1] - s.state_intercept[t][0]) / a;
  }
  if (!out.any()) return value;

  // A gradient without a time axis is summed in a register, and written at the end.
  struct Sum {
    Timed<double> out;
    double total = 0;
    JAXSSM_INLINE void add(Index t, double x) {
      if (out.varies()) out[t][0] = x;
      total += x;
    }
    ~Sum() {
      if (out && !out.varies()) out[0][0] = total;
    }
  };
  Sum of_y{out.y}, of_d{out.obs_intercept}, of_z{out.design}, of_h{out.obs_noise};
  Sum of_a{out.transition}, of_c{out.state_intercept}, of_q{out.state_noise};
  double of_mean = 0, of_variance = 0;
  auto through_transition = [&](Index t, double mean, double variance) JAXSSM_LAMBDA {
    of_c.add(t, of_mean), of_q.add(t, of_variance);
    of_a.total += of_mean * mean + 2 * a * variance * of_variance;
    of_mean *= a, of_variance *= a * a;
  };
  for (Index t = s.periods - 1; t >= first; --t) {
    const auto [mean, variance, precision] = steps[t];
    if (std::isnan(s.y[t][0])) {
      through_transition(t, mean, variance);
      continue;
    }
    const double v = s.y[t][0] - s.obs_intercept[t][0] - z * mean, scaled = v * precision;
    const double gain = z * variance * precision, kept = s.obs_noise[t][0] * precision;
    through_transition(t, mean + gain * v, variance * kept);
    const double u = scaled - gain * of_mean, direct = 0.5 * (scaled * scaled - precision);
    of_y.add(t, -u), of_d.add(t, u);
    of_h.add(t, direct + gain * (gain * of_variance - scaled * of_mean));
    of_z.total += u * mean + variance * (2 * (z * direct - gain * kept * of_variance) +
                                         (2 * kept - 1) * scaled * of_mean);
    of_variance = z * (z * direct + kept * scaled * of_mean) + kept * kept * of_variance;
    of_mean = z * scaled + kept * of_mean;
  }
  if (s.diffuse[0]) {
    through_transition(--first, first_mean, first_variance);
    of_y.add(first, of_mean / z), of_d.add(first, -of_mean / z);
    of_h.add(first, of_variance / (z * z));
    of_z.total -= (1 + of_mean * first_mean + 2 * of_variance * first_variance) / z;
    of_a.total -= first / a;
  } else {
    if (out.mean) out.mean[0][0] = of_mean;
    if (out.cov) out.cov[0][0] = of_variance;
  }
  return value;
}

}  // namespace jaxssm
