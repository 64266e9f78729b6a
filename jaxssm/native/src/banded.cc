// The entry points of the banded kernels. linalg/banded.py is the other side.
#include "banded.h"

#include "call.h"

namespace jaxssm {
namespace {

BandShape shape_of(const Operand& band) {
  const BandShape shape{band[0], band[1], band[2]};
  if (!band.size()) band.fail("is empty");
  band.expect({shape.length, shape.depth, shape.size, shape.size});
  return shape;
}

// Maps one band to another: its Cholesky factor or, with `invert`, a factor to the inverse.
void band_entry(Frame* frame, int invert) {
  Call call(frame, 4);
  const Operand band = call.argument("band", 4);
  const BandShape shape = shape_of(band);
  call.first.expect({shape.length, shape.depth, shape.size, shape.size});
  call.run(1.0 * band.size() * shape.depth * padded(shape.size), [&](Lane& lane) {
    if (!invert) return band_cholesky(shape, lane.read(band), lane.write(call.first), lane.arena);
    band_inverse(shape, lane.read(band), lane.write(call.first), lane.arena);
    return true;
  });
}

void solve_entry(Frame* frame, int passes) {
  Call call(frame, 3);
  const Operand factor = call.argument("factor", 4), right = call.argument("right side", 3);
  const BandShape shape = shape_of(factor);
  const Index count = right[2];
  right.expect({shape.length, shape.size, count});
  call.first.expect({shape.length, shape.size, count});
  call.run(4.0 * factor.size() * count, [&](Lane& lane) {
    band_solve(shape, lane.read(factor), passes, count, lane.read(right), lane.write(call.first),
               lane.arena);
    return true;
  });
}

}  // namespace
}  // namespace jaxssm

JAXSSM_HANDLER(jaxssm_band, jaxssm::band_entry)
JAXSSM_HANDLER(jaxssm_band_solve, jaxssm::solve_entry)
