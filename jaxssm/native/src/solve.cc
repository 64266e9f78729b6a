// Small linear systems and Cholesky factors, for each member of a batch. linalg/solving.py is the
// other side.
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

}  // namespace
}  // namespace jaxssm

JAXSSM_HANDLER(jaxssm_solve, jaxssm::solve_entry)
JAXSSM_HANDLER(jaxssm_cholesky, jaxssm::cholesky_entry)
