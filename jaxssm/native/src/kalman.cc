// The entry points of the Kalman kernels. kalman/kernels.py is the other side.
#include <array>

#include "call.h"
#include "moments.h"
#include "packed.h"
#include "sample.h"
#include "scalar.h"
#include "score.h"
#include "smooth.h"

namespace jaxssm {
namespace {

constexpr int kArrays = 9;
constexpr const char* kNames[kArrays] = {"y",           "obs_intercept", "design",
                                         "obs_noise",   "transition",    "state_intercept",
                                         "state_noise", "mean",          "cov"};
constexpr Index kRanks[kArrays] = {2, 2, 3, 3, 3, 2, 3, 1, 2};
using Operands = std::array<Operand, kArrays>;

template <class T, class F>
void fill(Arrays<T>& arrays, const Operands& operands, F data) {
  Timed<T>* fields[kArrays] = {&arrays.y,           &arrays.obs_intercept, &arrays.design,
                               &arrays.obs_noise,   &arrays.transition,    &arrays.state_intercept,
                               &arrays.state_noise, &arrays.mean,          &arrays.cov};
  for (int i = 0; i < kArrays; ++i) {
    const Operand& operand = operands[i];
    const bool varies = i < kArrays - 2 && operand[0] > 1;
    *fields[i] = {data(operand), varies ? operand.size() / operand[0] : 0};
  }
}

// The buffers of a system, checked against each other.
class SystemOperands {
 public:
  SystemOperands(Call& call, int method)
      : arrays(take_arrays(call)),
        diffuse_(call.argument("diffuse", 1, kBool)),
        periods(arrays[0][0]),
        series(arrays[0][1]),
        states(arrays[7][0]),
        method_(static_cast<Method>(method)),
        epsilon_(call.epsilon()) {
    if (!periods || !series || !states) arrays[0].fail("or the state is empty");
    if (method < 0 || method > 3) refuse("the method", "is unknown");
    if (method == 3 && arrays[3][1] > 1) arrays[3].fail("must be diagonal if it is signed");
    const Axis time(periods, 1);
    arrays[1].expect({time, series});
    arrays[2].expect({time, series, states});
    arrays[3].expect({time, {series, 1}, series});
    arrays[4].expect({time, states, states});
    arrays[5].expect({time, states});
    arrays[6].expect({time, {states, 1}, states});
    arrays[8].expect({states, states});
    diffuse_.expect({states});
  }

  System read(Lane& lane) const {
    System s;
    fill<const double>(s, arrays, [&](const Operand& operand) { return lane.read(operand); });
    s.periods = periods, s.series = series, s.states = states;
    s.full_obs_noise = arrays[3][1] > 1;
    s.full_state_noise = arrays[6][1] > 1;
    s.diffuse = lane.raw<const bool>(diffuse_);
    s.epsilon = epsilon_;
    s.method = method_;
    return s;
  }

  bool suits_packs(bool keeps_moments) const {
    const bool is_plain = method_ == Method::kUnivariate;
    return is_plain && jaxssm::suits_packs(periods, series, states, arrays[4][0] > 1, keeps_moments);
  }

  double work() const { return 1.0 * periods * (series + states) * padded(states) * 8; }

  const Operands arrays;
  const Operand diffuse_;
  const Index periods, series, states;

 private:
  static Operands take_arrays(Call& call) {
    Operands arrays;
    for (int i = 0; i < kArrays; ++i) arrays[i] = call.argument(kNames[i], kRanks[i]);
    return arrays;
  }

  const Method method_;
  const double epsilon_;
};

// One member of a batch, for `run_members`.
struct Member {
  System system;
  double* result;  // the first
  Gradients gradients;
};

// Runs a kernel that has a form for packs.
//
// `read(lane, member)` is false for a member without a likelihood. `packed` is as in packed.h, and
// `alone(member, arena)` does what it leaves.
template <class Read, class Packed, class Alone>
void run_members(Call& call, double work, bool in_packs, Read read, Packed packed, Alone alone) {
  if (!in_packs || !call.fills_packs())
    return call.run(work, [&](Lane& lane) {
      Member member;
      return read(lane, member) && alone(member, lane.arena);
    });
  call.run_packs(work, [&](Lane* lanes, int count, Arena& arena) {
    Member members[kPackSize];
    int valid[kPackSize], filled = 0;
    for (int k = 0; k < count; ++k) {
      if (read(lanes[k], members[k])) valid[filled++] = k;
      else lanes[k].finish(false);
    }
    if (!filled) return;
    System systems[kPackSize];
    double* results[kPackSize];
    Gradients gradients[kPackSize];
    for (int k = 0; k < kPackSize; ++k) {  // A spare lane repeats the last member.
      const Member& member = members[valid[std::min(k, filled - 1)]];
      systems[k] = member.system, results[k] = member.result, gradients[k] = member.gradients;
    }
    const Mask done = packed(systems, results, gradients, arena);
    for (int k = 0; k < filled; ++k)
      lanes[valid[k]].finish(done[k] || alone(members[valid[k]], arena));
  });
}

// Results: the log-likelihood, then a gradient for each array, empty if it is not wanted.
void score_entry(Frame* frame, int method) {
  Call call(frame, 0);
  const SystemOperands system(call, method);
  Operands gradients;
  for (int i = 0; i < kArrays; ++i) {
    const Operand& gradient = gradients[i] = call.result(kNames[i], kRanks[i]);
    for (Index axis = 0; axis < kRanks[i] && gradient.size(); ++axis)
      if (gradient[axis] != system.arrays[i][axis])
        gradient.fail("and its gradient differ in shape");
  }
  auto read = [&](Lane& lane, Member& member) {
    System& s = member.system = system.read(lane);
    member.result = lane.write(call.first);
    fill(member.gradients, gradients, [&](const Operand& operand) {
      double* data = operand.size() ? lane.write(operand) : nullptr;
      clear(data, operand.size());
      return data;
    });
    const Index periods = observed_periods(s);
    if (!periods && std::count(s.diffuse, s.diffuse + s.states, true)) return false;
    if (!valid_covariances(s, lane.arena)) return false;
    s.periods = std::max<Index>(periods, 1);
    return true;
  };
  auto alone = [](const Member& member, Arena& arena) {
    const auto& [s, value, out] = member;
    *value = is_scalar(s) ? scalar_score(s, out, arena) : with_width(s.states, [&](auto width) {
      return score<decltype(width)>(member.system, member.gradients, arena);
    });
    return std::isfinite(*value);
  };
  const bool in_packs = !gradients[2].size() && system.suits_packs(gradients[4].size());
  run_members(call, system.work(), in_packs, read, packed_score, alone);
}

// The means, then the variances, of the last `steps` periods of a system with one series.
bool forecast_alone(const System& s, Index steps, double* moments, Arena& arena) {
  const Index m = s.states;
  double *means = arena.take(s.periods * m), *covs = arena.take(s.periods * m * m);
  double* lag_covs = arena.take(s.periods * m * m);
  if (!with_width(m, [&](auto w) { return smooth<decltype(w)>(s, means, covs, lag_covs, arena); }))
    return false;
  for (Index k = 0, t = s.periods - steps; k < steps; ++k, ++t) {
    const double* z = s.design[t];
    double mean = s.obs_intercept[t][0], variance = s.obs_noise[t][0];
    for (Index i = 0; i < m; ++i) {
      mean += z[i] * means[t * m + i];
      for (Index j = 0; j < m; ++j) variance += z[i] * covs[(t * m + i) * m + j] * z[j];
    }
    moments[k] = mean, moments[steps + k] = variance;
  }
  return true;
}

// After the system comes the first period of the forecast, from which on y has only gaps. Result:
// the means and the variances of one series, (2, steps).
void forecast_entry(Frame* frame, int method) {
  Call call(frame, 2);
  const SystemOperands system(call, method);
  const Operand first = call.argument("first", 0, kU32);
  const Index steps = call.first[1];
  call.first.expect({2}), system.arrays[0].expect({system.periods, 1});
  auto read = [&](Lane& lane, Member& member) {
    System& s = member.system = system.read(lane);
    member.result = lane.write(call.first);
    const Index end = *lane.raw<const uint32_t>(first) + steps;
    if (!steps || end > s.periods) return false;
    s.periods = end;
    return valid_covariances(s, lane.arena);
  };
  auto packed = [&](const System* systems, double* const* moments, const Gradients*, Arena& arena) {
    return packed_forecast(systems, steps, moments, arena);
  };
  auto alone = [&](const Member& member, Arena& arena) {
    return forecast_alone(member.system, steps, member.result, arena);
  };
  run_members(call, system.work(), system.suits_packs(false), read, packed, alone);
}

// Results: the log-likelihood, and the smoothed means.
void means_entry(Frame* frame, int method) {
  Call call(frame, 0);
  const SystemOperands system(call, method);
  const Operand means = call.result("mean", 2);
  means.expect({system.periods, system.states});
  call.run(system.work(), [&](Lane& lane) {
    const System whole = system.read(lane);
    double &value = *lane.write(call.first), *out = lane.write(means);
    if (!valid_covariances(whole, lane.arena)) return false;
    System s = whole;
    s.periods = std::max<Index>(observed_periods(s), 1);
    value = is_scalar(s) ? scalar_score(s, {}, lane.arena, out) : with_width(s.states, [&](auto w) {
      return smoothed_means<decltype(w)>(s, out, lane.arena);
    });
    if (std::isfinite(value)) predict_means(whole, s.periods, out);
    return std::isfinite(value);
  });
}

// Results: the means, then the covariances and lag covariances, both empty if not wanted.
void smooth_entry(Frame* frame, int method) {
  Call call(frame, 2);
  const SystemOperands system(call, method);
  const Index periods = system.periods, m = system.states;
  const Operand covs = call.result("cov", 3), lag_covs = call.result("lag_cov", 3);
  call.first.expect({periods, m});
  covs.expect({{periods, 0}, m, m});
  lag_covs.expect({covs.size() ? periods - 1 : 0, m, m});
  call.run(system.work(), [&](Lane& lane) {
    const System s = system.read(lane);
    double *means = lane.write(call.first), *cov = lane.write(covs), *lag = lane.write(lag_covs);
    return valid_covariances(s, lane.arena) && with_width(m, [&](auto width) {
             return smooth<decltype(width)>(s, means, cov, lag, lane.arena);
           });
  });
}

// Results: each period's term of the log-likelihood, then the other fields of `FilterResult`, all
// empty if they are not wanted.
void filter_entry(Frame* frame, int method) {
  Call call(frame, 1);
  const SystemOperands system(call, method);
  const Operand fields[] = {call.result("predicted_mean", 2), call.result("predicted_cov", 3),
                            call.result("filtered_mean", 2), call.result("filtered_cov", 3),
                            call.result("residuals", 2)};
  const Index rows = fields[4].size() ? system.periods : 0, m = system.states;
  if (method > (rows ? 1 : 2)) refuse("the method", "does not give these results");
  call.first.expect({system.periods});
  for (int i : {0, 2}) fields[i].expect({rows, m}), fields[i + 1].expect({rows, m, m});
  fields[4].expect({rows, system.series});
  call.run(system.work(), [&](Lane& lane) {
    System s = system.read(lane);
    const FilterOutputs out{lane.write(call.first), lane.write(fields[0]), lane.write(fields[1]),
                            lane.write(fields[2]),  lane.write(fields[3]), lane.write(fields[4])};
    if (!valid_covariances(s, lane.arena)) return false;
    clear(out.terms, s.periods);
    if (!rows) s.periods = std::max<Index>(observed_periods(s), 1);
    return with_width(m, [&](auto width) {
      return filter_moments<decltype(width)>(s, out, lane.arena);
    });
  });
}

// After the system come a key, and standard normals to use instead unless they are empty.
void sample_entry(Frame* frame, int method) {
  Call call(frame, 3);
  const SystemOperands system(call, method);
  const Operand key = call.argument("key", 1, kU32), normals = call.argument("normals", 2);
  const Index draws = call.first[0], m = system.states;
  normals.expect({draws, {(system.periods + 2) * (system.series + m), 0}});
  call.first.expect({draws, system.periods, m});
  call.run(system.work() * (1 + draws / 4.0), [&](Lane& lane) {
    const System s = system.read(lane);
    double* out = lane.write(call.first);
    const Generator generator(lane.raw<const uint32_t>(key), key[0]);
    const Timed<const double> given{normals.size() ? lane.read(normals) : nullptr, normals[1]};
    if (!valid_covariances(s, lane.arena)) return false;
    // Many draws gain more from sharing one run of the filter.
    if (is_scalar(s) && draws == 1 && s.method != Method::kSigned)
      return scalar_sample(s, generator, given, out, lane.arena);
    return with_width(m, [&](auto width) {
      return sample<decltype(width)>(s, draws, generator, given, out, lane.arena);
    });
  });
}

}  // namespace
}  // namespace jaxssm

JAXSSM_HANDLER(jaxssm_score, jaxssm::score_entry)
JAXSSM_HANDLER(jaxssm_forecast, jaxssm::forecast_entry)
JAXSSM_HANDLER(jaxssm_means, jaxssm::means_entry)
JAXSSM_HANDLER(jaxssm_smooth, jaxssm::smooth_entry)
JAXSSM_HANDLER(jaxssm_filter, jaxssm::filter_entry)
JAXSSM_HANDLER(jaxssm_sample, jaxssm::sample_entry)
