// The score and the forecasts of a pack. kalman/score.py has the formulas of the gradient.
#include "packed.h"

#include "pack_filter.h"

namespace jaxssm {
namespace {

using Step = PackFilter::Step;

// r and N of the backward pass.
struct Adjoint {
  Adjoint(const PackFilter& filter, Arena& arena)
      : r(arena.zeros<Pack>(filter.m)),
        N(filter.transition.new_matrix(arena)),
        spare_r(arena.take<Pack>(filter.m)),
        spare_N(filter.transition.new_matrix(arena)) {}

  void through(const PackTransition& transition) {
    transition.transposed_times(spare_r, r), transition.transposed_sandwich(spare_N, N);
    std::swap(r, spare_r), std::swap(N, spare_N);
  }

  // From after a value to before it, given u, d and g = N K, which is overwritten.
  void through(const Triangle& triangle, const SparseRow& z, const Pack& u, const Pack& d, Pack* g) {
    z.add_to(r, u);
    for (int i = 0; i < triangle.order; ++i) g[i] = -g[i];
    z.add_to(g, 0.5 * d);
    triangle.add_pair(N, z, g);
  }

  Pack *r, *N, *spare_r, *spare_N;
};

class PackScore {
 public:
  PackScore(PackFilter& filter, const Gradients& wanted, Arena& arena)
      : filter_(filter),
        s_(filter.s),
        m_(filter.m),
        triangle_(filter.triangle),
        adjoint_(filter, arena),
        diffuse_adjoint_(filter, arena),
        g_(arena.take<Pack>(m_)),
        diffuse_g_(arena.take<Pack>(m_)),
        work_(arena.take<Pack>(m_ * (m_ + 1))) {
    each_gradient([&](auto field, auto packed, Index size) {
      const Timed<double> array = wanted.*field;
      if (array) out_.*packed = {arena.zeros<Pack>(array.varies() ? s_.periods * size : size), array.stride};
    });
  }

  void run() {
    if (filter_.is_scalar()) run_scalars();
    for (Index t = filter_.is_scalar() ? -1 : s_.periods - 1; t >= 0; --t) step_back(t);
    if (out_.mean) std::copy_n(adjoint_.r, m_, out_.mean[0]);
    if (out_.cov) add_noise_score(out_.cov[0], true, true);
  }

  // A lane's arrays may be NaN after its last value, where the longer lanes still read them.
  Mask is_finite() const {
    Pack total = 0;
    for (int i = 0; i < m_; ++i) total += 0 * (adjoint_.r[i] + adjoint_.N[triangle_.at(i, i)]);
    for (int i = 0; out_.transition && i < m_ * m_; ++i) total += 0 * out_.transition[0][i];
    return total == 0;
  }

  void deliver(const Gradients& gradients, Index periods, int lane) const {
    each_gradient([&](auto field, auto packed, Index size) {
      const Timed<double> array = gradients.*field;
      if (array) scatter(array.data, (out_.*packed).data, array.varies() ? periods * size : size, lane);
    });
  }

 private:
  // Calls f with a field of the lanes' gradients, that of the packs, and the size of a period.
  template <class F>
  void each_gradient(F f) const {
    using One = Arrays<double>;
    using All = Arrays<Pack>;
    f(&One::y, &All::y, 1), f(&One::obs_intercept, &All::obs_intercept, 1);
    f(&One::obs_noise, &All::obs_noise, 1), f(&One::transition, &All::transition, m_ * m_);
    f(&One::state_intercept, &All::state_intercept, m_);
    f(&One::state_noise, &All::state_noise, s_.full_state_noise ? m_ * m_ : m_);
    f(&One::mean, &All::mean, m_), f(&One::cov, &All::cov, m_ * m_);
  }

  // Of a full matrix it adds the lower triangle, which `is_last` then mirrors.
  JAXSSM_NOINLINE void add_noise_score(Pack* out, bool is_full, bool is_last) const {
    const Pack *r = adjoint_.r, *N = adjoint_.N;
    for (int i = 0, m = m_; i < m; N += ++i) {
      const Pack left = r[i];
      if (!is_full) out[i] += 0.5 * (left * left - N[i]);
      for (int j = 0; is_full && j <= i; ++j) out[i * m + j] += 0.5 * (left * r[j] - N[j]);
      for (int j = 0; is_full && is_last && j < i; ++j) out[j * m + i] = out[i * m + j];
    }
  }

  JAXSSM_INLINE void add_value_score(Index t, const Pack& u, const Pack& d) const {
    if (out_.y) out_.y[t][0] = -u;
    if (out_.obs_intercept) out_.obs_intercept[t][0] += u;
    if (out_.obs_noise) out_.obs_noise[t][0] += 0.5 * (u * u - d);
  }

  // Adds (r right' - N) A cov, where `right` and N are those of `adjoint`.
  JAXSSM_NOINLINE void add_transition_score(const Adjoint& adjoint, const Pack* cov) const {
    Pack *moved = work_, *weights = work_ + m_ * m_, *out = out_.transition[0];
    for (int i = 0; i < m_; ++i) triangle_.times(moved + i * m_, cov, filter_.transition.rows[i]);
    for (int a = 0; a < m_; ++a, out += m_) {
      for (int i = 0; i < m_; ++i)
        weights[i] = adjoint_.r[a] * adjoint.r[i] - adjoint.N[triangle_.at(a, i)];
      int b = 0;
      for (; b + 4 <= m_; b += 4) {
        Pack sums[4] = {out[b], out[b + 1], out[b + 2], out[b + 3]};
        for (int i = 0; i < m_; ++i) JAXSSM_EACH(k, 4) sums[k] += weights[i] * moved[i * m_ + b + k];
        JAXSSM_EACH(k, 4) out[b + k] = sums[k];
      }
      for (; b < m_; ++b) {
        Pack sum = out[b];
        for (int i = 0; i < m_; ++i) sum += weights[i] * moved[i * m_ + b];
        out[b] = sum;
      }
    }
  }

  SparseRow gain_of(Step& step) const { return {m_, triangle_.in_order, step.gain()}; }

  void step_back(Index t) {
    const PackFilter::Moments* moments = filter_.moments ? filter_.moments + t : nullptr;
    Step* diffuse_step = moments ? moments->diffuse_step : nullptr;
    if (out_.state_intercept)
      for (int i = 0; i < m_; ++i) out_.state_intercept[t][i] += adjoint_.r[i];
    if (out_.state_noise)
      add_noise_score(out_.state_noise[t], s_.full_state_noise, !t || out_.state_noise.varies());
    if (moments) {
      for (int a = 0; a < m_; ++a)
        for (int b = 0; b < m_; ++b) out_.transition[0][a * m_ + b] += adjoint_.r[a] * moments->mean[b];
      add_transition_score(adjoint_, moments->cov);
    }
    if (diffuse_step) add_transition_score(diffuse_adjoint_, moments->diffuse_cov);

    adjoint_.through(filter_.transition);
    Step& step = filter_.step(t);
    const SparseRow &z = filter_.design(t), gain = gain_of(step);
    triangle_.times(g_, adjoint_.N, gain);
    if (diffuse_step) step_back_diffuse(z, gain, *diffuse_step);
    const Pack u = step.scaled - gain.dot(adjoint_.r), d = step.precision + gain.dot(g_);
    add_value_score(t, u, d);
    adjoint_.through(triangle_, z, u, d, g_);
  }

  // The terms in 1 / k of the same step (Durbin and Koopman 2012, section 5.3).
  JAXSSM_NOINLINE void step_back_diffuse(const SparseRow& z, const SparseRow& gain, Step& step) {
    const SparseRow correction = gain_of(step);
    diffuse_adjoint_.through(filter_.transition);
    triangle_.times(diffuse_g_, diffuse_adjoint_.N, gain);
    triangle_.times(work_, adjoint_.N, correction);
    for (int i = 0; i < m_; ++i) diffuse_g_[i] += work_[i];
    const Pack u = step.scaled - gain.dot(diffuse_adjoint_.r) - correction.dot(adjoint_.r);
    const Pack d = step.precision + gain.dot(diffuse_g_) + correction.dot(g_);
    diffuse_adjoint_.through(triangle_, z, u, d, diffuse_g_);
  }

  JAXSSM_NOINLINE void run_scalars() {
    const Pack z = s_.design[0][0], a = s_.transition[0][0];
    Pack r = 0, N = 0;
    for (Index t = s_.periods - 1; t >= 0; --t) {
      if (out_.state_intercept) out_.state_intercept[t][0] += r;
      if (out_.state_noise) out_.state_noise[t][0] += 0.5 * (r * r - N);
      Step& step = filter_.step(t);
      const Pack gain = a * *step.gain(), kept = a - gain * z;
      add_value_score(t, step.scaled - gain * r, step.precision + gain * gain * N);
      r = z * step.scaled + kept * r;
      N = z * z * step.precision + kept * kept * N;
    }
    adjoint_.r[0] = r, adjoint_.N[0] = N;
  }

  PackFilter& filter_;
  const PackSystem& s_;
  const int m_;
  const Triangle& triangle_;
  Adjoint adjoint_, diffuse_adjoint_;
  Pack *const g_, *const diffuse_g_, *const work_;
  Arrays<Pack> out_;
};

// The general filter is faster for a large transition with few zeros.
bool is_sparse(const PackFilter& filter) {
  return filter.transition.mixing_entries <= 4 * std::max(filter.m, 16);
}

}  // namespace

Mask packed_score(const System* systems, double* const* values, const Gradients* gradients,
                  Arena& arena) {
  using Keep = PackFilter::Keep;
  const Gradients& wanted = gradients[0];
  const PackSystem system(systems, arena);
  const Keep keep = wanted.transition ? Keep::kMoments : wanted.any() ? Keep::kSteps : Keep::kNothing;
  PackFilter filter(system, keep, arena);
  if (!is_sparse(filter)) return Mask{};
  filter.run();
  Mask done = filter.is_accurate();
  for (int lane = 0; lane < kPackSize; ++lane)
    if (done[lane]) *values[lane] = filter.log_likelihood(lane);
  if (!wanted.any() || !done.any()) return done;
  PackScore score(filter, wanted, arena);
  score.run();
  done = done & score.is_finite();
  for (int lane = 0; lane < kPackSize; ++lane)
    if (done[lane]) score.deliver(gradients[lane], systems[lane].periods, lane);
  return done;
}

Mask packed_forecast(const System* systems, Index steps, double* const* moments, Arena& arena) {
  const PackSystem system(systems, arena);
  PackFilter filter(system, PackFilter::Keep::kPredictions, arena);
  if (!is_sparse(filter)) return Mask{};
  filter.run();
  const Mask done = filter.is_accurate();
  for (int lane = 0; lane < kPackSize; ++lane) {
    if (!done[lane]) continue;
    const Pack* first = filter.predictions + systems[lane].periods - steps;
    scatter(moments[lane], first, steps, lane);
    scatter(moments[lane] + steps, first + system.periods, steps, lane);
  }
  return done;
}

}  // namespace jaxssm
