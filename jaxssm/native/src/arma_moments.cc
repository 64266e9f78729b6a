// The autocovariances of a stationary ARMA, and their adjoint. kalman/arma.py is the other side.
#include <vector>

#include "call.h"
#include "elimination.h"

namespace jaxssm {
namespace {

// Both polynomials are padded to `size`. The work depends only on the AR's last term that is not zero.
class Moments {
 public:
  Moments(Index size, const double* ar, const double* ma, Arena& arena)
      : size_(size), order_(size), ar_(ar), arena_(arena), right_(arena.take(size + 1)),
        responses_(arena.take(size + 1)) {
    while (order_ && ar[order_ - 1] == 0) --order_;
    right_[0] = 1, std::copy_n(ma, size, right_ + 1);
    std::copy_n(right_, size + 1, responses_);
    for (Index j = 0; j < size && order_; ++j)
      add_unpadded(std::min(order_, size - j), responses_ + j + 1, responses_[j], ar);
  }

  // `covariances` is (size + 1, 2): those of the ARMA, and those that the AR would have alone.
  void write(double* link, double* covariances) const {
    double* moments = arena_.zeros(size_ + 1);  // of the MA's sum with the lagged series
    for (Index lag = 0; lag <= size_; ++lag)
      for (Index k = 0; k <= lag && right_[lag] != 0; ++k) moments[k] += right_[lag] * responses_[lag - k];
    for (Index k = 0; k <= size_; ++k) covariances[2 * k] = moments[k], covariances[2 * k + 1] = !k;
    eliminate(equations(order_ + 1, 1), covariances, order_ + 1, 2);
    if (covariances[1] > kIllConditioned) refine(covariances);
    std::copy_n(moments + 1, size_, link);
    for (Index k = order_ + 1; k <= size_; ++k)
      for (Index lag = 1; lag <= order_; ++lag)
        add_unpadded(2, covariances + 2 * k, ar_[lag - 1], covariances + 2 * (k - lag));
    for (Index j = 0; j < order_; ++j) add_unpadded(order_ - j, link, covariances[2 * j], ar_ + j);
  }

  void pull(const double* covariances, double of_variance, const double* of_link,
            double of_ar_variance, double* of_ar, double* of_ma) const {
    double *weights = arena_.zeros(2 * order_ + 2), *of_moments = arena_.zeros(size_ + 1);
    weights[0] = of_variance, weights[1] = of_ar_variance;
    clear(of_ar, size_), std::copy_n(of_link, size_, of_moments + 1);
    for (Index j = 0; j < size_; ++j) add_unpadded(size_ - j, of_ar + j, covariances[2 * j], of_link);
    for (Index j = 0; j < order_; ++j) weights[2 * j] += inner(order_ - j, of_link, ar_ + j);
    eliminate(equations(1, order_ + 1), weights, order_ + 1, 2);
    for (Index k = 0; k <= order_; ++k) {
      of_moments[k] += weights[2 * k];
      for (Index lag = 1; lag <= size_; ++lag)
        of_ar[lag - 1] += inner(2, weights + 2 * k, covariances + 2 * std::abs(k - lag));
    }
    double* of_responses = arena_.take(size_ + 1);
    for (Index j = size_; j > 0; --j) {
      const Index later = size_ - j;
      of_responses[j] = inner(later + 1, of_moments, right_ + j) +
                        inner(std::min(order_, later), of_responses + j + 1, ar_);
      of_ma[j - 1] = of_responses[j];
      for (Index k = 0; k <= j; ++k) of_ma[j - 1] += of_moments[k] * responses_[j - k];
    }
    for (Index j = 0; j < size_; ++j) add_unpadded(size_ - j, of_ar, responses_[j], of_responses + j + 1);
  }

 private:
  static constexpr double kIllConditioned = 1e3;  // the variance of the AR alone

  // Where the MA nearly cancels a unit root, the equations magnify their rounding errors. One more
  // step, on residuals in extended precision, takes those out.
  void refine(double* covariances) const {
    std::vector<long double> responses(right_, right_ + size_ + 1);
    for (Index j = 0; j < size_; ++j)
      for (Index lag = 1; lag <= std::min(order_, size_ - j); ++lag)
        responses[j + lag] += ar_[lag - 1] * responses[j];
    double* residuals = arena_.take(order_ + 1);
    for (Index k = 0; k <= order_; ++k) {
      long double sum = -covariances[2 * k];
      for (Index lag = k; lag <= size_; ++lag) sum += right_[lag] * responses[lag - k];
      for (Index lag = 1; lag <= order_; ++lag)
        sum += static_cast<long double>(ar_[lag - 1]) * covariances[2 * std::abs(k - lag)];
      residuals[k] = sum;
    }
    eliminate(equations(order_ + 1, 1), residuals, order_ + 1, 1);
    for (Index k = 0; k <= order_; ++k) covariances[2 * k] += residuals[k];
  }

  static double inner(Index count, const double* a, const double* b) {
    double sum = 0;
    for (Index i = 0; i < count; ++i) sum += a[i] * b[i];
    return sum;
  }

  // Yule and Walker's, or by the strides their transpose.
  double* equations(Index row_stride, Index column_stride) const {
    double* matrix = arena_.zeros((order_ + 1) * (order_ + 1));
    for (Index lag = 0; lag <= order_; ++lag) {
      const double term = lag ? -ar_[lag - 1] : 1;
      for (Index k = 0; k <= order_ && term != 0; ++k)
        matrix[k * row_stride + std::abs(k - lag) * column_stride] += term;
    }
    return matrix;
  }

  const Index size_;
  Index order_;
  const double* const ar_;
  Arena& arena_;
  double *const right_, *const responses_;
};

// From ar and ma, the first link and the covariances. With `adjoint`, the covariances follow as an
// argument, and the slopes in the variance, the link and the AR's variance; the results are the
// slopes in ar and ma.
void moments_entry(Frame* frame, int adjoint) {
  Call call(frame, 1);
  const Operand ar = call.argument("ar", 1), ma = call.argument("ma", 1);
  const Operand covariances = adjoint ? call.argument("covariances", 2) : call.result("covariances", 2);
  const Operand of_variance = adjoint ? call.argument("variance's slope", 0) : Operand();
  const Operand of_link = adjoint ? call.argument("link's slope", 1) : Operand();
  const Operand of_ar_variance = adjoint ? call.argument("AR's variance's slope", 0) : Operand();
  const Operand of_ma = adjoint ? call.result("ma", 1) : Operand();
  const Index size = call.first[0];
  if (!size) call.first.fail("is empty");
  ar.expect({size}), ma.expect({size}), covariances.expect({size + 1, 2});
  if (adjoint) of_link.expect({size}), of_ma.expect({size});
  call.run(32.0 * size * size, [&](Lane& lane) {
    const Moments moments(size, lane.read(ar), lane.read(ma), lane.arena);
    if (!adjoint) return moments.write(lane.write(call.first), lane.write(covariances)), true;
    moments.pull(lane.read(covariances), *lane.read(of_variance), lane.read(of_link),
                 *lane.read(of_ar_variance), lane.write(call.first), lane.write(of_ma));
    return true;
  });
}

}  // namespace
}  // namespace jaxssm

JAXSSM_HANDLER(jaxssm_arma_moments, jaxssm::moments_entry)
