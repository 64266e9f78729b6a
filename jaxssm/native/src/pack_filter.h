// The filter of one series, with a series in each lane of a pack.
//
// A diffuse start is that of Koopman (1997): the covariance is P + k D as k grows, and each value
// that loads on D lowers its rank by one. That takes fewer operations than the general filter's
// least squares, but is less accurate where the data barely determine a state, or the start is
// vague. Such a lane is marked as doubtful, and is left to the general filter.
#pragma once

#include "pack_matrix.h"
#include "system.h"

namespace jaxssm {

// The arrays of eight systems, over the periods of the longest.
struct PackSystem : Arrays<const Pack> {
  JAXSSM_NOINLINE PackSystem(const System* systems, Arena& arena)
      : m(systems[0].states), full_state_noise(systems[0].full_state_noise) {
    for (int lane = 0; lane < kPackSize; ++lane) periods = std::max(periods, systems[lane].periods);
    auto packed = [&](Timed<const double> System::*field, Index size) {
      const double* arrays[kPackSize];
      for (int lane = 0; lane < kPackSize; ++lane) arrays[lane] = (systems[lane].*field).data;
      const Index stride = (systems[0].*field).stride;
      return Timed<const Pack>{gather(arrays, stride ? periods * size : size, arena), stride};
    };
    y = packed(&System::y, 1), obs_intercept = packed(&System::obs_intercept, 1);
    design = packed(&System::design, m), obs_noise = packed(&System::obs_noise, 1);
    transition = packed(&System::transition, m * m);
    state_intercept = packed(&System::state_intercept, m);
    state_noise = packed(&System::state_noise, full_state_noise ? m * m : m);
    mean = packed(&System::mean, m), cov = packed(&System::cov, m * m);
    diffuse = arena.take<Mask>(m);
    for (int i = 0; i < m; ++i)
      for (int k = 0; k < 4; ++k) {
        diffuse[i].low[k] = -systems[k].diffuse[i];
        diffuse[i].high[k] = -systems[k + 4].diffuse[i];
      }
  }

  const int m;
  const bool full_state_noise;
  Index periods = 1;
  Mask* diffuse;
};

class PackFilter {
 public:
  // What the backward pass needs of a period. The gain K follows it in memory.
  struct Step {
    Pack precision;  // 1 / F; zero in a gap, and for a value that the diffuse part takes up
    Pack scaled;     // the innovation times that
    Pack* gain() { return &scaled + 1; }
  };

  // What the gradient in the transition needs too: the filtered moments, and while there is a
  // diffuse part, the terms in 1 / k of a `Step`.
  struct Moments {
    Pack *mean, *cov, *diffuse_cov;
    Step* diffuse_step;
  };

  enum class Keep { kNothing, kSteps, kMoments, kPredictions };

  JAXSSM_NOINLINE PackFilter(const PackSystem& s, Keep keep, Arena& arena)
      : s(s),
        m(s.m),
        triangle(m, arena),
        transition(s.transition[0], triangle, arena),
        arena_(arena),
        step_size_(keep == Keep::kSteps || keep == Keep::kMoments ? m + 2 : 0),
        steps_(arena.take<Pack>(step_size_ * s.periods + m + 2)),
        moments(keep == Keep::kMoments ? arena.zeros<Moments>(s.periods) : nullptr),
        predictions(keep == Keep::kPredictions ? arena.take<Pack>(2 * s.periods) : nullptr) {
    for (Pack** vector : {&mean_, &next_mean_, &moment_, &diffuse_moment_, &rest_, &moved_gain_,
                          &moved_, &widest_})
      *vector = arena.zeros<Pack>(m);
    for (Pack** matrix : {&cov_, &diffuse_cov_, &next_cov_}) *matrix = transition.new_matrix(arena);
    start();
  }

  Step& step(Index t) const { return *reinterpret_cast<Step*>(steps_ + t * step_size_); }

  // The design of a period, in the columns that any period uses.
  JAXSSM_INLINE const SparseRow& design(Index t) {
    if (s.design.varies())
      for (int k = 0; k < design_.count; ++k) design_.values[k] = s.design[t][design_.columns[k]];
    return design_;
  }

  // Whether the recursions are those of single numbers, which then stay in registers.
  bool is_scalar() const { return m == 1 && !moments && !predictions && !s.design.varies(); }

  void run() {
    Index t = 0;
    for (; t < s.periods && (unknown_ > 0).any(); ++t) advance<true>(t);
    if (is_scalar()) return advance_scalars(t);
    for (; t < s.periods; ++t) advance<false>(t);
  }

  // The lanes whose results can be trusted. A variance that falls by some factor has lost as much
  // of its precision.
  Mask is_accurate() const {
    const Mask in_range = (totals_.least > 1e-290) & (totals_.most < 1e290);
    return !is_doubtful_ & (unknown_ == 0) & in_range & (totals_.most < 1e5 * totals_.least) &
           (totals_.squares < kInfinity);
  }

  double log_likelihood(int lane) const {
    return -0.5 * (totals_.count[lane] * kLogTwoPi + totals_.squares[lane] + totals_.logs.value(lane));
  }

  const PackSystem& s;
  const int m;
  const Triangle triangle;
  const PackTransition transition;

 private:
  struct Totals {
    Pack count = 0, squares = 0, least = kInfinity, most = 0;  // the last two are of F
    PackLogSum logs;

    // For the values that are `regular`, of those `seen`.
    JAXSSM_INLINE void add(Step& step, Mask seen, Mask regular, const Pack& error, const Pack& F) {
      step.precision = only(regular, 1 / F);
      step.scaled = error * step.precision;
      count += only(seen, 1), squares += error * step.scaled;
      logs.add(where(regular, F, 1));
      least = where(regular & (F < least), F, least), most = larger(most, only(seen, F));
    }
  };

  // A regressor's diffuse variance is in its own units, so that no test below depends on them.
  void start() {
    Pack* sizes = arena_.zeros<Pack>(m);
    for (Index t = 0; t < (s.design.varies() ? s.periods : 1); ++t)
      for (int i = 0; i < m; ++i) sizes[i] = larger(sizes[i], s.design[t][i] * s.design[t][i]);
    design_ = SparseRow::of(sizes, m, arena_);
    for (int k = 0; k < design_.count; ++k) design_.values[k] = s.design[0][design_.columns[k]];
    for (int i = 0; i < m; ++i) {
      mean_[i] = s.mean[0][i];
      for (int j = 0; j <= i; ++j)
        cov_[triangle.at(i, j)] = 0.5 * (s.cov[0][i * m + j] + s.cov[0][j * m + i]);
      const Pack size = where(s.diffuse[i] & (sizes[i] > 0), sizes[i], 1);
      diffuse_cov_[triangle.at(i, i)] = only(s.diffuse[i], 1 / size);
      totals_.logs.add(size);
      unknown_ += only(s.diffuse[i], 1);
    }
    // The entries of the state noise that are not always zero.
    noise_entries_ = arena_.take<NoiseEntry>(triangle.size);
    for (int i = 0; i < m; ++i)
      for (int j = s.full_state_noise ? 0 : i; j <= i; ++j) {
        const int lower = s.full_state_noise ? i * m + j : i;
        const int upper = s.full_state_noise ? j * m + i : i;
        const Pack* noise = s.state_noise[0];
        if (s.state_noise.varies() || ((noise[lower] != 0) | (noise[upper] != 0)).any())
          noise_entries_[noise_count_++] = {triangle.at(i, j), lower, upper};
      }
  }

  // The lanes in which this period's value loads on the diffuse part, with its variance F there.
  Mask loads_on_diffuse(const SparseRow& z, Mask seen, Pack& F) {
    triangle.times(diffuse_moment_, diffuse_cov_, z);
    F = z.dot(diffuse_moment_);
    Pack size = 0;
    for (int i = 0; i < m; ++i) widest_[i] = larger(widest_[i], diffuse_cov_[triangle.at(i, i)]);
    for (int k = 0; k < z.count; ++k) size += z.values[k] * z.values[k] * widest_[z.columns[k]];
    Mask is_zero = seen;
    for (int i = 0; i < m; ++i)
      is_zero = is_zero & (diffuse_moment_[i] * diffuse_moment_[i] <= 1e-22 * size * widest_[i]);
    const Mask open = seen & (unknown_ > 0), loads = open & (F > 1e-5 * size);
    is_doubtful_ = is_doubtful_ | (open & !loads & !is_zero);
    return loads;
  }

  // With M = P z and the gain K, the filtered P is P - K M' - (M - F K) K'. The last term is zero
  // unless K is that of the diffuse part.
  template <bool is_diffuse>
  JAXSSM_NOINLINE void advance(Index t) {
    const SparseRow& z = design(t);
    const Mask seen = s.y[t][0] == s.y[t][0];
    Step& now = step(t);
    Pack* gain = now.gain();
    triangle.times(moment_, cov_, z);
    const Pack F = z.dot(moment_) + s.obs_noise[t][0];
    const Pack prediction = s.obs_intercept[t][0] + z.dot(mean_);
    const Pack error = only(seen, s.y[t][0] - prediction);
    if (predictions) {
      predictions[t] = is_diffuse ? where(unknown_ > 0, kNaN, prediction) : prediction;
      predictions[s.periods + t] = F;
    }
    Pack diffuse_F = 1;
    const Mask loads = is_diffuse ? loads_on_diffuse(z, seen, diffuse_F) : Mask{};
    totals_.add(now, seen, seen & !loads, error, F);
    for (int i = 0; i < m; ++i) gain[i] = moment_[i] * now.precision;
    const Pack diffuse_precision = only(loads, 1 / diffuse_F);
    if (is_diffuse) {
      totals_.logs.add(where(loads, diffuse_F, 1));
      unknown_ -= only(loads, 1);
      for (int i = 0; i < m; ++i) {
        diffuse_moment_[i] = only(loads, diffuse_moment_[i]);
        gain[i] += diffuse_moment_[i] * diffuse_precision;
        rest_[i] = only(loads, moment_[i] - F * gain[i]);
      }
    }
    for (int i = 0; i < m; ++i) mean_[i] += gain[i] * error;
    if (moments) keep_moments(t, is_diffuse, diffuse_precision, error);

    transition.times(next_mean_, mean_);
    for (int i = 0; i < m; ++i) mean_[i] = next_mean_[i] + s.state_intercept[t][i];
    transition.times(moved_gain_, gain);
    move_on(cov_, moment_);
    if (is_diffuse) {
      transition.times(moved_, rest_);
      triangle.less_outer(cov_, cov_, triangle.in_order, moved_, moved_gain_);
      move_on(diffuse_cov_, diffuse_moment_);
    }
    for (int k = 0; k < noise_count_; ++k) {
      const auto [place, lower, upper] = noise_entries_[k];
      cov_[place] += 0.5 * (s.state_noise[t][lower] + s.state_noise[t][upper]);
    }
  }

  // cov = A (cov - K moment') A'
  JAXSSM_INLINE void move_on(Pack*& cov, const Pack* moment) {
    transition.times(moved_, moment);
    transition.extend(cov);
    triangle.less_outer(next_cov_, cov, transition.forward_sources, moved_gain_, moved_);
    std::swap(cov, next_cov_);
  }

  JAXSSM_NOINLINE void keep_moments(Index t, bool is_diffuse, const Pack& diffuse_precision,
                                    const Pack& error) {
    Moments& kept = moments[t];
    const Pack* gain = step(t).gain();
    std::copy_n(mean_, m, kept.mean = arena_.take<Pack>(m));
    kept.cov = arena_.take<Pack>(triangle.size);
    triangle.less_outer(kept.cov, cov_, triangle.in_order, gain, moment_);
    if (!is_diffuse) return;
    triangle.less_outer(kept.cov, kept.cov, triangle.in_order, rest_, gain);
    kept.diffuse_cov = arena_.take<Pack>(triangle.size);
    triangle.less_outer(kept.diffuse_cov, diffuse_cov_, triangle.in_order, gain, diffuse_moment_);
    kept.diffuse_step = reinterpret_cast<Step*>(arena_.take<Pack>(m + 2));
    kept.diffuse_step->precision = diffuse_precision;
    kept.diffuse_step->scaled = error * diffuse_precision;
    for (int i = 0; i < m; ++i) kept.diffuse_step->gain()[i] = rest_[i] * diffuse_precision;
  }

  JAXSSM_NOINLINE void advance_scalars(Index t) {
    const Pack z = s.design[0][0], a = s.transition[0][0];
    Pack mean = mean_[0], variance = cov_[0];
    Totals totals = totals_;
    for (; t < s.periods; ++t) {
      const Mask seen = s.y[t][0] == s.y[t][0];
      const Pack moment = z * variance, F = z * moment + s.obs_noise[t][0];
      const Pack error = only(seen, s.y[t][0] - s.obs_intercept[t][0] - z * mean);
      Step& now = step(t);
      totals.add(now, seen, seen, error, F);
      const Pack gain = *now.gain() = moment * now.precision, moved = a * moment;
      variance = (a * a * variance + s.state_noise[t][0]) - moved * moved * now.precision;
      mean = a * (mean + gain * error) + s.state_intercept[t][0];
    }
    totals_ = totals;
  }

  struct NoiseEntry {
    int place, lower, upper;  // in a triangle, and in the system's array
  };

  Arena& arena_;
  const Index step_size_;
  Pack* const steps_;

 public:
  Moments* const moments;
  Pack* const predictions;  // each period's mean, and then each one's variance

 private:
  SparseRow design_;
  NoiseEntry* noise_entries_;
  int noise_count_ = 0;
  Pack *mean_, *next_mean_, *cov_, *diffuse_cov_, *next_cov_;
  Pack *moment_, *diffuse_moment_, *rest_, *moved_gain_, *moved_;
  Pack* widest_;      // each state's largest diffuse variance so far
  Pack unknown_ = 0;  // the rank of the diffuse part
  Mask is_doubtful_{};
  Totals totals_;
};

}  // namespace jaxssm
