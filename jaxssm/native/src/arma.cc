// The filter of an ARMA without gaps, and its adjoint. kalman/arma.py has the recursion.
#include "call.h"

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
        const Vec moved = load(l + j + 1) + first * load(ar_ + j), own = load(k + j);
        store(k + stride_ + j, own - ratio * moved), store(l + stride_ + j, moved - ratio * own);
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
    Slopes own{arena_.zeros(stride_), arena_.zeros(periods_ * width_), arena_.take(periods_)};
    std::copy_n(of_variances, periods_, own.variances);
    return own;
  }

  // Adds what passes through one column, and gives the slopes in its data.
  void pull_column(const double* data, const double* errors, const double* of_errors, Index columns,
                   Slopes total, double* of_data) const {
    double* later = arena_.zeros(periods_ + stride_) + periods_;
    for (Index t = periods_ - 1; t >= 0; --t, --later) {
      const Index at = t * columns;
      const double weight = errors[at] / variances[t];
      const double gain = dot(width_, later, links_ + t * stride_) / variances[t];
      add(width_, total.links + t * width_, weight, later);
      add(width_, total.ar, data[at] - errors[at], later);
      total.variances[t] -= gain * weight;
      later[-1] = dot(width_, later, ar_) - (of_data[at] = of_errors[at] + gain);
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

// Arguments: ar, the first variance and link, and the data. Results: the errors and their
// variances. With `adjoint`, the errors and the slopes in both results follow as arguments, and the
// results are the slopes in the data, ar, the variance and the link.
void arma_entry(Frame* frame, int adjoint) {
  Call call(frame, 2);
  const Operand ar = call.argument("ar", 1), variance = call.argument("variance", 0);
  const Operand link = call.argument("link", 1), data = call.argument("data", 2);
  const Index size = link[0], periods = data[0], columns = data[1];
  if (!size || !data.size()) data.fail("or the state is empty");
  ar.expect({size}), call.first.expect({periods, columns});
  const double work = 16.0 * periods * padded(size) * (columns + 2);
  auto filter = [&](Lane& lane) {
    return Arma(periods, size, lane.read(ar), *lane.read(variance), lane.read(link), lane.arena);
  };
  if (!adjoint) {
    const Operand variances = call.result("variances", 1);
    variances.expect({periods});
    return call.run(work, [&](Lane& lane) {
      const Arma arma = filter(lane);
      const double* in = lane.read(data);
      double* out = lane.write(call.first);
      for (Index c = 0; c < columns; ++c) arma.errors(in + c, columns, out + c);
      std::copy_n(arma.variances, periods, lane.write(variances));
      return true;
    });
  }
  const Operand errors = call.argument("errors", 2), of_errors = call.argument("their slopes", 2);
  const Operand of_variances = call.argument("variances' slopes", 1);
  const Operand of_ar = call.result("ar", 1), of_variance = call.result("variance", 0);
  const Operand of_link = call.result("link", 1);
  errors.expect({periods, columns}), of_errors.expect({periods, columns});
  of_variances.expect({periods}), of_ar.expect({size}), of_link.expect({size});
  call.run(2 * work, [&](Lane& lane) {
    const Arma arma = filter(lane);
    const Arma::Slopes total = arma.slopes(lane.read(of_variances));
    const double *in = lane.read(data), *own = lane.read(errors), *pulls = lane.read(of_errors);
    double* out = lane.write(call.first);
    for (Index c = 0; c < columns; ++c)
      arma.pull_column(in + c, own + c, pulls + c, columns, total, out + c);
    arma.pull_start(total, lane.write(of_ar), lane.write(of_variance), lane.write(of_link));
    return true;
  });
}

}  // namespace
}  // namespace jaxssm

JAXSSM_HANDLER(jaxssm_arma, jaxssm::arma_entry)
