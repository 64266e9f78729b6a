// The filter of an ARMA without gaps, and its adjoint. kalman/arma.py has the recursion.
#include "call.h"
#include "pack_arma.h"

namespace jaxssm {
namespace {

class Arma {
 public:
  // `link` is the first, and `ar` is padded to its length.
  Arma(Index periods, Index size, const double* ar, double variance, const double* link,
       Arena& arena)
      : periods_(periods),
        size_(size),
        width_(size),
        stride_(width_ + 4),
        arena_(arena),
        ar_(arena.zeros(stride_)),
        links_(arena.take((periods + 1) * stride_)),
        changes_(arena.take((periods + 1) * stride_)),
        variances(arena.take(periods + 1)) {
    std::copy_n(ar, size, ar_);
    clear(links_, stride_), clear(changes_, stride_);
    std::copy_n(link, size, links_), std::copy_n(link, size, changes_);
    variances[0] = variance;
    for (Index t = 0; t < periods; ++t) {
      double *k = links_ + t * stride_, *l = changes_ + t * stride_;
      // Once the change has died away, it would only slow the arithmetic as a denormal.
      const double first = std::abs(l[0]) < 1e-100 ? 0 : l[0], ratio = first / variances[t];
      for (Index j = 0; j < width_; j += 4) {
        const Vec moved = load(l + j + 1) + first * load(ar_ + j), old = load(k + j);
        store(k + stride_ + j, old - ratio * moved), store(l + stride_ + j, moved - ratio * old);
      }
      store(l + stride_ + width_, Vec{});
      variances[t + 1] = variances[t] - ratio * first;
    }
  }

  // Of one column of data with `columns` in a row.
  void errors(const double* data, Index columns, double* out) const {
    double* states = arena_.zeros(periods_ + stride_);
    for (Index t = 0; t < periods_; ++t, ++states) {
      const double first = *states, error = out[t * columns] = data[t * columns] - first;
      const double weight = error / variances[t], *k = links_ + t * stride_;
      for (Index j = 0; j < width_; j += 4)
        store(states + j + 1, load(states + j + 1) + first * load(ar_ + j) + weight * load(k + j));
    }
  }

  struct Slopes {
    double *ar, *links, *variances;  // the last two for each period
  };

  Slopes slopes(const double* of_variances) const {
    Slopes start{arena_.zeros(stride_), arena_.zeros(periods_ * width_), arena_.take(periods_)};
    std::copy_n(of_variances, periods_, start.variances);
    return start;
  }

  // Adds what passes through one column.
  void pull_column(const double* data, const double* errors, const double* of_errors, Index columns,
                   Slopes total) const {
    double* later = arena_.zeros(periods_ + stride_) + periods_;
    for (Index t = periods_ - 1; t >= 0; --t, --later) {
      const Index at = t * columns;
      const double weight = errors[at] / variances[t];
      const double gain = dot(width_, later, links_ + t * stride_) / variances[t];
      add(width_, total.links + t * width_, weight, later);
      add(width_, total.ar, data[at] - errors[at], later);
      total.variances[t] -= gain * weight;
      later[-1] = dot(width_, later, ar_) - (of_errors[at] + gain);
      later[size_ - 1] = 0;
    }
  }

  void pull_start(Slopes total, double* of_ar, double* of_variance, double* of_link) const {
    double *k_bar = arena_.zeros(width_), *l_bar = arena_.zeros(periods_ + stride_) + periods_;
    double f_bar = 0;
    for (Index t = periods_ - 1; t >= 0; --t, --l_bar) {
      const double *k = links_ + t * stride_, *l = changes_ + t * stride_, *direct = total.links;
      const double first = l[0], ratio = first / variances[t];
      Vec of_ratio{}, of_first{};
      for (Index j = 0; j < width_; j += 4) {
        const Vec kb = load(k_bar + j), lb = load(l_bar + j), ar = load(ar_ + j);
        const Vec moved = lb - ratio * kb;
        of_ratio += kb * (load(l + j + 1) + first * ar) + lb * load(k + j);
        of_first += moved * ar;
        store(total.ar + j, load(total.ar + j) + first * moved);
        store(k_bar + j, kb - ratio * lb + load(direct + t * width_ + j));
        store(l_bar + j, moved);
      }
      const double pull = -(jaxssm::total(of_ratio) + f_bar * first) / variances[t];
      l_bar[-1] = jaxssm::total(of_first) - f_bar * ratio + pull;
      l_bar[size_ - 1] = 0;
      f_bar += total.variances[t] - pull * ratio;
    }
    *of_variance = f_bar;
    for (Index j = 0; j < size_; ++j) of_ar[j] = total.ar[j], of_link[j] = k_bar[j] + l_bar[j];
  }

 private:
  const Index periods_, size_;
  const AnyWidth width_;
  const Index stride_;
  Arena& arena_;
  double *ar_, *links_, *changes_;

 public:
  double* const variances;
};

// The buffers that every entry begins with: ar, the first variance and link, and the data.
struct ArmaOperands {
  explicit ArmaOperands(Call& call)
      : ar(call.argument("ar", 1)),
        variance(call.argument("variance", 0)),
        link(call.argument("link", 1)),
        data(call.argument("data", 2)),
        size(link[0]),
        periods(data[0]),
        columns(data[1]) {
    if (!size || !data.size()) data.fail("or the state is empty");
    ar.expect({size});
  }

  double work() const { return 16.0 * periods * padded(size) * (columns + 2); }

  const Operand ar, variance, link, data;
  const Index size, periods, columns;
};

// Results: the errors and their variances.
void errors_entry(Frame* frame, int) {
  Call call(frame, 2);
  const ArmaOperands in(call);
  const Operand variances = call.result("variances", 1);
  call.first.expect({in.periods, in.columns}), variances.expect({in.periods});
  call.run(in.work(), [&](Lane& lane) {
    const Arma arma(in.periods, in.size, lane.read(in.ar), *lane.read(in.variance),
                    lane.read(in.link), lane.arena);
    const double* data = lane.read(in.data);
    double* errors = lane.write(call.first);
    for (Index c = 0; c < in.columns; ++c) arma.errors(data + c, in.columns, errors + c);
    std::copy_n(arma.variances, in.periods, lane.write(variances));
    return true;
  });
}

// The results of `ArmaSums` for one series, whose state fills the registers.
void sums_alone(const ArmaSums& job, Index size, Index columns, Arena& arena) {
  const Index periods = job.periods;
  const Arma arma(periods, size, job.ar, *job.variance, job.link, arena);
  double* errors = arena.take(periods * columns);
  for (Index c = 0; c < columns; ++c) arma.errors(job.data + c, columns, errors + c);
  if (job.products) {
    LogSum logs;
    clear(job.products, columns * columns);
    for (Index t = 0; t < periods; ++t) {
      const double* row = errors + t * columns;
      logs.add(arma.variances[t] > job.least_variance ? arma.variances[t] : kNaN);
      for (Index i = 0; i < columns; ++i)
        add_unpadded(columns, job.products + i * columns, row[i] / arma.variances[t], row);
    }
    *job.log_det = logs.value();
    return;
  }
  double *of_errors = arena.zeros(periods * columns), *of_variances = arena.take(periods);
  for (Index t = 0; t < periods; ++t) {
    const double *row = errors + t * columns, precision = 1 / arma.variances[t];
    double *slopes = of_errors + t * columns, squares = 0;
    for (Index i = 0; i < columns; ++i)
      add_unpadded(columns, slopes, 2 * precision * row[i], job.of_products + i * columns);
    for (Index i = 0; i < columns; ++i) squares += 0.5 * slopes[i] * row[i];
    of_variances[t] = (*job.of_log_det - squares) * precision;
  }
  const Arma::Slopes total = arma.slopes(of_variances);
  for (Index c = 0; c < columns; ++c)
    arma.pull_column(job.data + c, errors + c, of_errors + c, columns, total);
  arma.pull_start(total, job.of_ar, job.of_variance, job.of_link);
}

// The data end at the first NaN of their last column. Results: the sum of the logs of the errors'
// variances, and the sums of the products of the standardised errors. With `adjoint`, the slopes in
// both follow as arguments, the second symmetric, and the results are the slopes in the first
// variance, ar and the link.
void sums_entry(Frame* frame, int adjoint) {
  Call call(frame, 0);
  const ArmaOperands in(call);
  const Operand of_log_det = adjoint ? call.argument("log_det's slope", 0) : Operand();
  const Operand products = adjoint ? call.argument("products' slopes", 2) : call.result("products", 2);
  const Operand of_ar = adjoint ? call.result("ar", 1) : Operand();
  const Operand of_link = adjoint ? call.result("link", 1) : Operand();
  products.expect({in.columns, in.columns});
  if (adjoint) of_ar.expect({in.size}), of_link.expect({in.size});
  auto read = [&](Lane& lane) {
    ArmaSums job{lane.read(in.ar), lane.read(in.variance), lane.read(in.link), lane.read(in.data),
                 call.epsilon() > kEpsilon ? 0.9 : 0.999};
    while (job.periods < in.periods && !std::isnan(job.data[(job.periods + 1) * in.columns - 1]))
      ++job.periods;
    if (adjoint) {
      job.of_log_det = lane.read(of_log_det), job.of_products = lane.read(products);
      job.of_variance = lane.write(call.first);
      job.of_ar = lane.write(of_ar), job.of_link = lane.write(of_link);
    } else {
      job.log_det = lane.write(call.first), job.products = lane.write(products);
    }
    return job;
  };
  const Index kept = in.periods * (3 * in.size + 3 * in.columns);
  if (!call.fills_packs() || kept > (1 << 19))
    return call.run(in.work(), [&](Lane& lane) {
      return sums_alone(read(lane), in.size, in.columns, lane.arena), true;
    });
  call.run_packs(in.work(), [&](Lane* lanes, int count, Arena& arena) {
    ArmaSums jobs[kPackSize];
    for (int k = 0; k < kPackSize; ++k) jobs[k] = k < count ? read(lanes[k]) : jobs[count - 1];
    PackArma arma(jobs, in.size, in.columns, arena);
    adjoint ? arma.write_slopes() : arma.write_sums();
    for (int k = 0; k < count; ++k) lanes[k].finish(true);
  });
}

}  // namespace
}  // namespace jaxssm

JAXSSM_HANDLER(jaxssm_arma, jaxssm::errors_entry)
JAXSSM_HANDLER(jaxssm_arma_sums, jaxssm::sums_entry)
