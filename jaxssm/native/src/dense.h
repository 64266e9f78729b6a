// Small dense matrices, row-major, with padded rows.
#pragma once

#include <algorithm>
#include <cmath>
#include <cstring>
#include <limits>

#include "simd.h"

namespace jaxssm {

constexpr double kEpsilon = std::numeric_limits<double>::epsilon();
constexpr double kLogTwoPi = 1.8378770664093454836;
constexpr double kNaN = std::numeric_limits<double>::quiet_NaN();
constexpr double kInfinity = std::numeric_limits<double>::infinity();

JAXSSM_INLINE void clear(double* out, Index count) { std::fill_n(out, count, 0.0); }

// The left operand of `multiply`: any matrix, padded or not, possibly transposed.
struct Strided {
  const double* data;
  Index row_stride, column_stride;
};
inline Strided plain(const double* data, Index stride) { return {data, stride, 1}; }
inline Strided transposed(const double* data, Index stride) { return {data, 1, stride}; }

template <int R, int N>
JAXSSM_INLINE void multiply_tile(Index width, double* out, const double* start, Index inner,
                                 double factor, Strided a, const double* b) {
  Vec sum[R][N] = {};
  for (Index k = 0; k < inner; ++k, b += width, a.data += a.column_stride)
    JAXSSM_EACH(i, R)
      JAXSSM_EACH(j, N) sum[i][j] += a.data[i * a.row_stride] * load(b + 4 * j);
  JAXSSM_EACH(i, R)
    JAXSSM_EACH(j, N) {
      const Index at = i * width + 4 * j;
      store(out + at, start ? load(start + at) + factor * sum[i][j] : factor * sum[i][j]);
    }
}

// out = start + factor a b, where a is rows x inner. `start` may be null or `out`.
JAXSSM_NOINLINE void multiply(Index width, double* out, const double* start, Index rows,
                              Index inner, double factor, Strided a, const double* b) {
  auto strip = [&](auto height, Index i) JAXSSM_LAMBDA {
    constexpr int r = decltype(height)::value;
    const Strided left{a.data + i * a.row_stride, a.row_stride, a.column_stride};
    auto tile = [&](auto blocks, Index j) JAXSSM_LAMBDA {
      const Index at = i * width + j;
      multiply_tile<r, decltype(blocks)::value>(width, out + at, start ? start + at : nullptr,
                                                inner, factor, left, b + j);
    };
    Index j = 0;
    for (; j + 12 <= width && j + 16 != width; j += 12) tile(Count<3>(), j);
    for (; j + 8 <= width; j += 8) tile(Count<2>(), j);
    if (j < width) tile(Count<1>(), j);
  };
  Index i = 0;
  for (; i + 4 <= rows; i += 4) strip(Count<4>(), i);
  if (i + 3 == rows) strip(Count<3>(), i);
  if (i + 2 == rows) strip(Count<2>(), i);
  if (i + 1 == rows) strip(Count<1>(), i);
}

// `in` is height x width, both multiples of four.
template <class H, class W>
JAXSSM_INLINE void transpose(H height, W width, double* out, const double* in) {
  for (Index i = 0; i < height; i += 4)
    for (Index j = 0; j < width; j += 4)
      transpose_block(out + j * height + i, height, in + i * width + j, width);
}

// Makes a width x width matrix exactly symmetric, from its lower blocks.
template <class W>
inline void mirror(W width, double* a) {
  for (Index i = 0; i < width; i += 4) {
    for (Index j = 0; j < i; j += 4)
      transpose_block(a + j * width + i, width, a + i * width + j, width);
    double* block = a + i * width + i;
    double flipped[16];
    transpose_block(flipped, 4, block, width);
    JAXSSM_EACH(k, 4)
      store(block + k * width, 0.5 * (load(block + k * width) + load(flipped + 4 * k)));
  }
}

// Copies rows x columns numbers between matrices of different strides.
inline void copy_matrix(Index rows, Index columns, double* out, Index out_stride,
                               const double* in, Index stride) {
  for (Index i = 0; i < rows; ++i, out += out_stride, in += stride) {
    Index j = 0;
    for (; j + 4 <= columns; j += 4) store(out + j, load(in + j));
    if (j < columns) out[j] = in[j];
    if (j + 1 < columns) out[j + 1] = in[j + 1];
    if (j + 2 < columns) out[j + 2] = in[j + 2];
  }
}

// out += a x, on `count` unpadded numbers.
JAXSSM_INLINE void add_unpadded(Index count, double* out, double a, const double* x) {
  Index j = 0;
  for (; j + 4 <= count; j += 4) store(out + j, load(out + j) + a * load(x + j));
  if (j < count) out[j] += a * x[j];
  if (j + 1 < count) out[j + 1] += a * x[j + 1];
  if (j + 2 < count) out[j + 2] += a * x[j + 2];
}

JAXSSM_NOINLINE void copy_symmetric(Index size, double* out, Index out_stride, const double* in) {
  for (Index i = 0; i < size; ++i)
    for (Index j = 0; j < size; ++j)
      out[i * out_stride + j] = 0.5 * (in[i * size + j] + in[j * size + i]);
}

// Gaussian elimination on [S | B], for a positive semidefinite S = L D L' of order `size`.
// Leaves D L' in the upper triangle of S and L^-1 B in B. A pivot at or below floor[j] is
// taken for zero and eliminates nothing.
JAXSSM_NOINLINE void eliminate(Index width, double* a, Index size, const double* floor) {
  for (Index j = 0; j < size; ++j) {
    double* pivot_row = a + j * width;
    if (pivot_row[j] <= floor[j]) {
      pivot_row[j] = 0;
      continue;
    }
    const double inverse = 1 / pivot_row[j];
    for (Index i = j + 1; i < size; ++i) {
      if (pivot_row[i] == 0) continue;
      const Index from = i / 4 * 4;
      add(width - from, a + i * width + from, -pivot_row[i] * inverse, pivot_row + from);
    }
  }
}

constexpr double kSame = 8 * kEpsilon;

JAXSSM_INLINE bool same_variance(double a, double b) {
  return std::abs(a - b) <= kSame * std::abs(a);
}

// Whether two covariance matrices agree to rounding, each entry on the scale of its variances.
JAXSSM_NOINLINE bool same_covariance(Index width, Index size, const double* a, const double* b) {
  for (Index i = 0; i < size; ++i)
    if (!same_variance(a[i * width + i], b[i * width + i])) return false;
  for (Index i = 0; i < size; ++i)
    for (Index j = 0; j < i; ++j) {
      const double scale = std::sqrt(std::abs(a[i * width + i])) *
                           std::sqrt(std::abs(a[j * width + j]));
      if (!(std::abs(a[i * width + j] - b[i * width + j]) <= kSame * scale)) return false;
    }
  return true;
}

// A sum of logarithms, kept as a product so that few logarithms are taken.
class LogSum {
 public:
  JAXSSM_INLINE void add(double x) {
    const double next = product_ * x;
    if (next > 1e-200 && next < 1e200) {
      product_ = next;
    } else {
      sum_ += std::log(product_) + std::log(x);
      product_ = 1;
    }
  }
  double value() const { return sum_ + std::log(product_); }

 private:
  double product_ = 1, sum_ = 0;
};

}  // namespace jaxssm
