// Gaussian elimination, which skips zeros.
#pragma once

#include "dense.h"

namespace jaxssm {

// x = a⁻¹ x for (size, columns), by elimination with partial pivoting. It overwrites a.
inline void eliminate(double* a, double* x, Index size, Index columns) {
  for (Index k = 0; k < size; ++k) {
    Index pivot = k;
    for (Index i = k + 1; i < size; ++i)
      if (std::abs(a[i * size + k]) > std::abs(a[pivot * size + k])) pivot = i;
    if (pivot != k) {
      std::swap_ranges(a + k * size, a + (k + 1) * size, a + pivot * size);
      std::swap_ranges(x + k * columns, x + (k + 1) * columns, x + pivot * columns);
    }
    for (Index i = k + 1; i < size; ++i) {
      if (a[i * size + k] == 0) continue;
      const double factor = -a[i * size + k] / a[k * size + k];
      add_unpadded(size - k - 1, a + i * size + k + 1, factor, a + k * size + k + 1);
      add_unpadded(columns, x + i * columns, factor, x + k * columns);
    }
  }
  for (Index k = size - 1; k >= 0; --k) {
    for (Index j = 0; j < columns; ++j) x[k * columns + j] /= a[k * size + k];
    for (Index i = 0; i < k; ++i)
      if (a[i * size + k] != 0) add_unpadded(columns, x + i * columns, -a[i * size + k], x + k * columns);
  }
}

}  // namespace jaxssm
