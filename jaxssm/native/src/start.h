// Diffuse and vague starts, by de Jong's augmented filter. kalman/start.py has the mathematics.
//
// The first state is N(mean + X delta, cov), with a flat or a wide prior on delta. The filter
// runs given delta and gathers a triangular least-squares problem for it. As soon as delta is
// well determined it is integrated out, and the ordinary filter takes over.
//
// A part of delta that no observation has touched yet, such as the effect of a late intervention,
// can be deferred to a second, narrower problem.
#pragma once

#include "system.h"

namespace jaxssm {

// A variance above this multiple of a state's natural one costs the covariance filter digits.
constexpr double kVague = 1e3;

// Passes squared magnitudes along the links of the transition: once to every state, then
// only to states that have none.
JAXSSM_NOINLINE void spread(Index m, double* values, Strided links, double* fresh) {
  double* next = fresh + m;
  std::copy_n(values, m, fresh);
  for (bool first = true, reached = true; reached; first = false) {
    clear(next, m);
    for (Index k = 0; k < m; ++k)
      for (Index i = 0; i < m && fresh[k] != 0; ++i) {
        const double link = links.data[i * links.row_stride + k * links.column_stride];
        if (link != 0 && k != i) next[i] = std::max(next[i], link * fresh[k]);
      }
    reached = false;
    for (Index i = 0; i < m; ++i) {
      fresh[i] = values[i] == 0 ? next[i] : 0;
      reached |= fresh[i] > 0;
      if (first || values[i] == 0) values[i] = std::max(values[i], next[i]);
    }
  }
}

JAXSSM_NOINLINE double* largest_squares(Timed<const double> array, Index length, Index size,
                                        Arena& arena) {
  double* __restrict out = arena.zeros(size);
  for (Index t = 0; t < length; ++t) {
    const double* __restrict values = array[t];
    Index i = 0;
    for (; i + 4 <= size; i += 4) {
      const Vec square = load(values + i) * load(values + i), largest = load(out + i);
      store(out + i, square > largest ? square : largest);
    }
    for (; i < size; ++i) out[i] = std::max(out[i], values[i] * values[i]);
  }
  return out;
}

template <class F>
double least_positive(Index length, F value) {
  double least = kInfinity;
  for (Index t = 0; t < length; ++t)
    if (value(t) > 0) least = std::min(least, value(t));
  return least < kInfinity ? least : 0;
}

struct NaturalScale {
  double* noise;        // the variance that a period adds to each state
  double* information;  // the precision that an observation gives about each state
};

JAXSSM_NOINLINE NaturalScale natural_scale(const System& s, Arena& arena) {
  const Index m = s.states;
  const double* links = largest_squares(s.transition, s.length(s.transition), m * m, arena);
  const double* loadings = largest_squares(s.design, s.length(s.design), s.series * m, arena);
  double *noise = arena.zeros(padded(m)), *information = arena.zeros(m), *work = arena.take(2 * m);
  for (Index i = 0; i < m; ++i)
    noise[i] =
        least_positive(s.length(s.state_noise), [&](Index t) { return s.state_variance(t, i); });
  spread(m, noise, plain(links, m), work);
  for (Index j = 0; j < s.series; ++j, loadings += m) {
    double signal =
        least_positive(s.length(s.obs_noise), [&](Index t) { return s.obs_variance(t, j); });
    for (Index i = 0; i < m; ++i) signal += loadings[i] * noise[i];
    const double weight = signal > 0 ? 1 / signal : 1;
    for (Index i = 0; i < m; ++i) information[i] = std::max(information[i], loadings[i] * weight);
  }
  spread(m, information, transposed(links, m), work);
  return {noise, information};
}

// A Givens rotation of two rows that are zero before entry `first`.
JAXSSM_INLINE void rotate(Index first, Index width, double* upper, double* lower, double cosine,
                          double sine) {
  for (Index l = first / 4 * 4; l < width; l += 4) {
    const Vec a = load(upper + l), b = load(lower + l);
    store(upper + l, cosine * a + sine * b);
    store(lower + l, cosine * b - sine * a);
  }
}

class Start {
 public:
  JAXSSM_NOINLINE Start(const System& s, const double* information, Arena& arena)
      : m_(s.states), information_(information), tolerance_(std::cbrt(s.epsilon * s.epsilon)) {
    const Index w = padded(m_);
    cov = arena.zeros(w * w);
    copy_symmetric(m_, cov, w, s.cov.data);
    double* directions = arena.zeros(m_ * w);
    double* prior = arena.take(m_);
    double size = 0;
    for (Index i = 0; i < m_; ++i) size = std::max(size, cov[i * w + i] * information[i]);
    if (size > kVague) split_vague(directions, prior, arena);
    for (Index i = 0; i < m_; ++i) {
      if (!s.diffuse[i]) continue;
      if (information[i] > 0) cov[i * w + i] = 1 / information[i];
      directions[count * w + i] = 1;
      prior[count++] = 0;
    }
    if (!count) return;
    allocate(prior, s.method == Method::kSigned, arena);
    for (Index j = 0; j < count; ++j)
      for (Index i = 0; i < m_; ++i) loadings[i * width + j] = directions[j * w + i];
  }

  // The problem of the part that `first` has deferred.
  JAXSSM_NOINLINE Start(const Start& first, Arena& arena)
      : m_(first.m_), information_(first.information_), tolerance_(first.tolerance_) {
    count = first.deferred_count;
    allocate(arena.zeros(count), first.negative_, arena);
    for (Index j = 0; j < count; ++j)
      for (Index i = 0; i < m_; ++i)
        loadings[i * width + j] = first.loadings[i * first.width + first.deferred[j]];
  }

  // Rotates the equation 0 = v + w' delta + noise into the triangle. Those of negative precision
  // gather in a triangle of their own.
  JAXSSM_NOINLINE void absorb(const double* w, double v, double precision) {
    const double root = std::sqrt(std::abs(precision));
    double* triangle = precision > 0 ? triangle_ : negative_;
    double* right = triangle + count * width;
    any_negative_ |= precision < 0;
    scale(width, row_, root, w);
    v *= root;
    for (Index j = 0; j < count; ++j) {
      if (row_[j] == 0) continue;
      double* upper = triangle + j * width;
      const double radius = std::sqrt(upper[j] * upper[j] + row_[j] * row_[j]);
      if (radius == 0) continue;
      const double cosine = upper[j] / radius, sine = row_[j] / radius;
      rotate(j, width, upper, row_, cosine, sine);
      row_[j] = 0;
      const double b = right[j];
      right[j] = cosine * b + sine * v;
      v = cosine * v - sine * b;
    }
    deviance += precision > 0 ? v * v : -v * v;
  }

  // The same for all of delta but its untouched part, which is then `deferred`.
  JAXSSM_NOINLINE bool integrate_touched(double* mean, double* state_cov) {
    for (Index j = 0; j < count; ++j)
      if (is_untouched(triangle_, width, j) && (!negative_ || is_untouched(negative_, width, j)))
        deferred[deferred_count++] = j;
    // A unit prior on that part adds nothing to the deviance or the estimate.
    for (Index k = 0; k < deferred_count; ++k) triangle_[deferred[k] * (width + 1)] = 1;
    if (deferred_count < count && integrate(mean, state_cov, false)) return true;
    for (; deferred_count; --deferred_count)
      triangle_[deferred[deferred_count - 1] * (width + 1)] = 0;
    return false;
  }

  // Integrates delta out of the state's moments if the data so far determine it and, unless
  // this is the last chance, determine it well.
  JAXSSM_NOINLINE bool integrate(double* mean, double* state_cov, bool last) {
    if (any_negative_ && !take_negative()) return false;
    for (Index j = 0; j < count; ++j) {
      double norm = 0;
      for (Index i = 0; i <= j; ++i) norm += triangle_[i * width + j] * triangle_[i * width + j];
      if (!(triangle_[j * width + j] > tolerance_ * std::sqrt(norm))) return false;
    }
    clear(inverse, count * width);
    for (Index j = count - 1; j >= 0; --j) {
      double* row = inverse + j * width;
      const double* upper = triangle_ + j * width;
      combine(AnyWidth(count), row, nullptr, count - j - 1, upper + j + 1, row + width);
      row[j] = -1;
      scale(width, row, -1 / upper[j], row);
    }
    for (Index k = 0; k < deferred_count; ++k) inverse[deferred[k] * (width + 1)] = 0;
    multiply(width, whitened, nullptr, m_, count, 1, plain(loadings, width), inverse);
    for (Index i = 0; i < m_ && !last; ++i)
      if (!(any_dot(width, whitened + i * width, whitened + i * width) * information_[i] <= kVague))
        return false;
    for (Index j = count - 1; j >= 0; --j) {
      const double* upper = triangle_ + j * width;
      estimate[j] = -(right_[j] + any_dot(width, upper, estimate)) / upper[j];
      deviance += 2 * std::log(upper[j]);
    }
    for (Index i = 0; i < m_; ++i) {
      mean[i] += any_dot(width, loadings + i * width, estimate);
      for (Index k = 0; k < m_; ++k)
        state_cov[i * padded(m_) + k] += any_dot(width, whitened + i * width, whitened + k * width);
    }
    return true;
  }

  // The mean of delta given also the later data, which r sums up, plus R^-1 normals if given.
  void revise(const double* r, const double* normals, double* work, double* delta) const {
    combine(AnyWidth(count), work, nullptr, m_, r, whitened);
    if (normals) add_unpadded(count, work, 1, normals);
    for (Index j = 0; j < count; ++j)
      delta[j] = estimate[j] + any_dot(width, inverse + j * width, work);
  }

  double pivot(Index j) const { return triangle_[j * width + j]; }

  Index count = 0, width = 0;   // of delta, and padded
  double* cov;                  // of the first state, given delta
  double* loadings = nullptr;   // X, states x width; the filter moves it on
  Index* deferred = nullptr;    // the entries of delta that are left to a second problem
  Index deferred_count = 0;
  double deviance = 0;          // this part of -2 log-likelihood
  // Set by `integrate`, where R is the triangle:
  double* estimate = nullptr;  // the mean of delta
  double* inverse = nullptr;   // R^-1, a square root of its variance
  double* whitened = nullptr;  // X R^-1

 private:
  void allocate(const double* prior_roots, bool is_signed, Arena& arena) {
    width = padded(count);
    loadings = arena.zeros(m_ * width);
    whitened = arena.zeros(m_ * width);
    inverse = arena.zeros(count * width);
    estimate = arena.zeros(width);
    deferred = arena.take<Index>(count);
    triangle_ = arena.zeros((count + 1) * width);
    right_ = triangle_ + count * width;
    row_ = arena.take(width);
    if (is_signed) {
      negative_ = arena.zeros((count + 1) * width);
      spare_ = arena.take((count + 1) * width);
    }
    for (Index j = 0; j < count; ++j) triangle_[j * width + j] = prior_roots[j];
  }

  static bool is_untouched(const double* triangle, Index width, Index j) {
    for (Index i = 0; i <= j; ++i)
      if (triangle[i * width + j] != 0) return false;
    return true;
  }

  // Takes the negative triangle from the other by hyperbolic rotations, unless the difference is
  // not positive definite.
  bool take_negative() {
    const Index size = (count + 1) * width;
    double *right = spare_ + count * width, squares = 0;
    copy(size, spare_, triangle_);
    for (Index i = 0; i < count; ++i) {
      copy(width, row_, negative_ + i * width);
      double v = negative_[count * width + i];
      for (Index j = i; j < count; ++j) {
        if (row_[j] == 0) continue;
        double* upper = spare_ + j * width;
        const double sine = row_[j] / upper[j];
        if (!(std::abs(sine) < 1)) return false;
        const double cosine = std::sqrt((1 - sine) * (1 + sine));
        for (Index l = j; l < count; ++l) {
          upper[l] = (upper[l] - sine * row_[l]) / cosine;
          row_[l] = cosine * row_[l] - sine * upper[l];
        }
        right[j] = (right[j] - sine * v) / cosine;
        v = cosine * v - sine * right[j];
      }
      squares += v * v;
    }
    copy(size, triangle_, spare_);
    clear(negative_, size);
    deviance -= squares;
    any_negative_ = false;
    return true;
  }

  // Writes cov as a sum of rank-one terms and moves the excess of each large one into delta.
  void split_vague(double* directions, double* prior, Arena& arena) {
    const Index w = padded(m_);
    double *factor = arena.take(m_ * w), *floor = arena.take(m_), *column = arena.zeros(w);
    copy(m_ * w, factor, cov);
    for (Index i = 0; i < m_; ++i) floor[i] = m_ * kEpsilon * cov[i * w + i];
    eliminate(w, factor, m_, floor);
    clear(cov, m_ * w);
    for (Index j = 0; j < m_; ++j) {
      const double variance = factor[j * w + j];
      if (variance == 0) continue;
      double size = 0;
      for (Index i = 0; i < m_; ++i) {
        column[i] = i < j ? 0 : factor[j * w + i] / variance;
        size = std::max(size, variance * column[i] * column[i] * information_[i]);
      }
      const double kept = size > 2 ? variance / size : variance;
      add_square(AnyWidth(m_), cov, cov, m_, kept, column);
      if (kept == variance) continue;
      copy(w, directions + count * w, column);
      prior[count++] = 1 / std::sqrt(variance - kept);
      deviance += std::log(variance - kept);
    }
  }

  const Index m_;
  const double* information_;
  const double tolerance_;
  double *triangle_ = nullptr, *right_ = nullptr, *row_ = nullptr;
  double *negative_ = nullptr, *spare_ = nullptr;  // each a triangle and then its right side
  bool any_negative_ = false;
};

}  // namespace jaxssm
