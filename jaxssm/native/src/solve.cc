// Small linear systems, Cholesky factors and weighted cross-products, for each member of a batch.
// linalg/solving.py is the other side.
#include "call.h"
#include "elimination.h"

namespace jaxssm {
namespace {

void solve_entry(Frame* frame, int) {
  Call call(frame, 2);
  const Operand matrix = call.argument("matrix", 2), right = call.argument("right side", 2);
  const Index size = call.first[0], columns = call.first[1];
  matrix.expect({size, size}), right.expect({size, columns});
  call.run(4.0 * size * size * (size + columns), [&](Lane& lane) {
    double *a = lane.arena.take(size * size), *x = lane.write(call.first);
    std::copy_n(lane.read(matrix), size * size, a), std::copy_n(lane.read(right), size * columns, x);
    eliminate(a, x, size, columns);
    return true;
  });
}

// From the lower triangle. The factor is NaN unless the matrix is positive definite.
void cholesky_entry(Frame* frame, int) {
  Call call(frame, 2);
  const Operand matrix = call.argument("matrix", 2);
  const Index size = call.first[0];
  matrix.expect({size, size}), call.first.expect({size, size});
  call.run(2.0 * size * size * size, [&](Lane& lane) {
    const double* a = lane.read(matrix);
    double *lower = lane.write(call.first), *upper = lane.arena.take(size * size);
    clear(lower, size * size);
    for (Index k = 0; k < size; ++k) {
      double* row = upper + k * size + k;
      for (Index j = k; j < size; ++j) row[j - k] = a[j * size + k];
      for (Index i = 0; i < k; ++i) add_unpadded(size - k, row, -upper[i * size + k], upper + i * size + k);
      if (!(row[0] > 0)) return false;
      const double root = std::sqrt(row[0]);
      for (Index j = k; j < size; ++j) lower[j * size + k] = row[j - k] /= root;
    }
    return true;
  });
}

// x' diag(weights) x. It computes the tiles of the lower triangle alone, which halves the work.
void cross_product_entry(Frame* frame, int) {
  Call call(frame, 2);
  const Operand x = call.argument("x", 2), weights = call.argument("weights", 1);
  const Index rows = x[0], size = x[1];
  weights.expect({rows}), call.first.expect({size, size});
  call.run(0.5 * rows * size * size, [&](Lane& lane) {
    // A tile is 4 by 12. So few rows are taken at once that they stay in the first cache.
    constexpr Index kRows = 32;
    const Index width = (size + 11) / 12 * 12;
    const double *values = lane.read(x), *weight = lane.read(weights);
    double *block = lane.arena.zeros(kRows * width), *weighted = lane.arena.zeros(kRows * width);
    double *sums = lane.arena.zeros(width * width), *out = lane.write(call.first);
    for (Index first = 0; first < rows; first += kRows) {
      const Index count = std::min(kRows, rows - first);
      copy_matrix(count, size, block, width, values + first * size, size);
      for (Index t = 0; t < count; ++t)
        scale(width, weighted + t * width, weight[first + t], block + t * width);
      for (Index j = 0; j < size; j += 12)
        for (Index i = j; i < size; i += 4) {
          double* tile = sums + i * width + j;
          multiply_tile<4, 3>(width, tile, tile, count, 1, transposed(weighted + i, width), block + j);
        }
    }
    for (Index i = 0; i < size; ++i)
      for (Index j = 0; j <= i; ++j) out[i * size + j] = out[j * size + i] = sums[i * width + j];
    return true;
  });
}

}  // namespace
}  // namespace jaxssm

JAXSSM_HANDLER(jaxssm_solve, jaxssm::solve_entry)
JAXSSM_HANDLER(jaxssm_cholesky, jaxssm::cholesky_entry)
JAXSSM_HANDLER(jaxssm_cross_product, jaxssm::cross_product_entry)
