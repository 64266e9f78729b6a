// Block-banded Cholesky factors, solves and inverses. linalg/banded_scans.py has the mathematics.
//
// A band is a panel for each block column: the diagonal block, then the blocks below it.
#pragma once

#include "arena.h"
#include "dense.h"

namespace jaxssm {

struct BandShape {
  Index length, depth, size;  // block columns, blocks in a panel, and the order of a block
  Index panel() const { return depth * size * size; }
  Index blocks_at(Index t) const { return std::min(depth, length - t); }
  bool tridiagonal() const { return size == 1 && depth == 2; }
};

// Moves the lower right part of a square window up and left by `step`, and clears the rest.
inline void slide(Index width, Index step, double* window) {
  for (Index i = 0; i < width; ++i) {
    const Index kept = i + step < width ? width - step : 0;
    if (kept) copy(kept, window + i * width, window + (i + step) * width + step);
    clear(window + i * width + kept, width - kept);
  }
}

// A panel with each block padded, and its transpose, whose rows suit vector instructions.
struct Panel {
  Panel(BandShape shape, Arena& arena)
      : shape(shape),
        w(padded(shape.size)),
        wide(shape.depth * w),
        columns(arena.zeros(wide * w)),
        rows(arena.zeros(w * wide)) {}

  void read(const double* band, Index t) {
    const Index b = shape.size, blocks = shape.blocks_at(t);
    for (Index k = 0; k < blocks; ++k)
      copy_matrix(b, b, columns + k * w * w, w, band + t * shape.panel() + k * b * b, b);
    clear(columns + blocks * w * w, (shape.depth - blocks) * w * w);
    transpose(wide, w, rows, columns);
  }

  void write(double* band, Index t) const {
    const Index b = shape.size;
    for (Index k = 0; k < shape.depth; ++k)
      copy_matrix(b, b, band + t * shape.panel() + k * b * b, b, columns + k * w * w, w);
  }

  const BandShape shape;
  const Index w, wide;
  double *const columns, *const rows;
};

inline bool tridiagonal_cholesky(Index length, const double* band, double* factor) {
  double update = 0;
  bool positive = true;
  for (Index t = 0; t < length; ++t) {
    const double pivot = band[2 * t] - update, below = t + 1 < length ? band[2 * t + 1] : 0;
    const double ratio = below / pivot, root = std::sqrt(pivot);
    positive &= pivot > 0;
    update = ratio * below;
    factor[2 * t] = root;
    factor[2 * t + 1] = ratio * root;
  }
  return positive;
}

// False unless the matrix is positive definite. Reads the lower half of each diagonal block.
inline bool band_cholesky(BandShape shape, const double* band, double* factor, Arena& arena) {
  if (shape.tridiagonal()) return tridiagonal_cholesky(shape.length, band, factor);
  Panel panel(shape, arena);
  const Index b = shape.size, w = panel.w, wide = panel.wide, rest = wide - w;
  double *updates = arena.zeros(rest * rest), *below = arena.zeros(b * rest);
  for (Index t = 0; t < shape.length; ++t) {
    panel.read(band, t);
    for (Index i = 0; i < b; ++i) {
      double* row = panel.rows + i * wide;
      const Index from = i / 4 * 4;
      add(rest, row, -1, updates + i * rest);
      sum_terms(AnyWidth(wide - from), row + from, row + from, i, [&](Index l) JAXSSM_LAMBDA {
        return Term{-panel.rows[l * wide + i], panel.rows + l * wide + from};
      });
      if (!(row[i] > 0)) return false;
      scale(wide - from, row + from, 1 / std::sqrt(row[i]), row + from);
      copy(rest, below + i * rest, row + w);
    }
    transpose(w, wide, panel.columns, panel.rows);
    for (Index i = 0; i < b; ++i) clear(panel.columns + i * w + i + 1, b - i - 1);
    panel.write(factor, t);
    if (rest > w) slide(rest, w, updates);
    multiply(rest, updates, rest > w ? updates : nullptr, rest, b, 1, transposed(below, rest),
             below);
  }
  return true;
}

JAXSSM_INLINE double dot_unpadded(Index count, const double* x, const double* y) {
  const Index whole = count / 4 * 4;
  double sum = whole ? dot(whole, x, y) : 0;
  for (Index j = whole; j < count; ++j) sum += x[j] * y[j];
  return sum;
}

// Overwrites one vector x with L^-1 x, or with the solution for the transpose.
inline void solve_vector(BandShape shape, const double* factor, bool transposed, double* x) {
  const Index b = shape.size, last = shape.length - 1;
  if (shape.tridiagonal()) {
    double previous = 0;
    for (Index step = 0; step <= last; ++step) {
      const Index t = transposed ? last - step : step;
      const double inverse = 1 / factor[2 * t];
      const double link = step ? factor[transposed ? 2 * t + 1 : 2 * t - 1] : 0;
      x[t] = previous = x[t] * inverse - link * inverse * previous;
    }
    return;
  }
  for (Index step = 0; step <= last; ++step) {
    const Index t = transposed ? last - step : step, height = shape.blocks_at(t) * b;
    const double* panel = factor + t * shape.panel();
    double* block = x + t * b;
    if (transposed) {
      for (Index i = b; i < height; ++i) add_unpadded(b, block, -block[i], panel + i * b);
      for (Index i = b - 1; i >= 0; --i) {
        block[i] *= 1 / panel[i * b + i];
        add_unpadded(i, block, -block[i], panel + i * b);
      }
    } else {
      for (Index i = 0; i < b; ++i)
        block[i] = (block[i] - dot_unpadded(i, panel + i * b, block)) * (1 / panel[i * b + i]);
      for (Index i = b; i < height; ++i) block[i] -= dot_unpadded(b, panel + i * b, block);
    }
  }
}

// The same for a matrix x with padded rows.
inline void solve_matrix(BandShape shape, const double* factor, bool transposed, AnyWidth width,
                         double* x) {
  const Index b = shape.size;
  for (Index step = 0; step < shape.length; ++step) {
    const Index t = transposed ? shape.length - 1 - step : step;
    const Index rest = (shape.blocks_at(t) - 1) * b;
    const double *panel = factor + t * shape.panel(), *below = panel + b * b;
    double *block = x + t * b * width, *later = block + b * width;
    if (transposed) multiply(width, block, block, b, rest, -1, jaxssm::transposed(below, b), later);
    for (Index k = 0; k < b; ++k) {
      const Index i = transposed ? b - 1 - k : k;
      double* row = block + i * width;
      sum_terms(width, row, row, k, [&](Index l) JAXSSM_LAMBDA {
        const Index j = transposed ? b - 1 - l : l;
        return Term{-panel[transposed ? j * b + i : i * b + j], block + j * width};
      });
      scale(width, row, 1 / panel[i * b + i], row);
    }
    if (!transposed) multiply(width, later, later, rest, b, -1, plain(below, b), block);
  }
}

// Which triangles to solve with. The numbers are those of `PASSES` in linalg/banded.py.
enum Passes { kLower = 1, kUpper = 2 };

inline void band_solve(BandShape shape, const double* factor, int passes, Index count,
                       const double* right, double* out, Arena& arena) {
  const Index order = shape.length * shape.size;
  if (count == 1) {
    std::copy_n(right, order, out);
    if (passes & kLower) solve_vector(shape, factor, false, out);
    if (passes & kUpper) solve_vector(shape, factor, true, out);
    return;
  }
  constexpr Index kColumns = 24;
  double* work = arena.zeros(order * padded(std::min(count, kColumns)));
  for (Index from = 0; from < count; from += kColumns) {
    const Index columns = std::min(count - from, kColumns);
    const AnyWidth width(columns);
    copy_matrix(order, columns, work, width, right + from, count);
    if (passes & kLower) solve_matrix(shape, factor, false, width, work);
    if (passes & kUpper) solve_matrix(shape, factor, true, width, work);
    copy_matrix(order, columns, out + from, count, work, width);
  }
}

inline void band_inverse(BandShape shape, const double* factor, double* out, Arena& arena) {
  if (shape.tridiagonal()) {
    double variance = 0;
    for (Index t = shape.length - 1; t >= 0; --t) {
      const double inverse = 1 / factor[2 * t];
      const double ratio = t + 1 < shape.length ? factor[2 * t + 1] * inverse : 0;
      out[2 * t + 1] = -ratio * variance;
      out[2 * t] = variance = inverse * inverse + ratio * ratio * variance;
    }
    return;
  }
  Panel panel(shape, arena);
  const Index b = shape.size, w = panel.w, wide = panel.wide, rest = wide - w;
  double *solved = arena.zeros(w * wide), *solved_t = arena.zeros(wide * w);
  double* window = arena.zeros(rest * rest);  // of the inverse, just after column t
  double *diagonal = panel.columns, *below = diagonal + w * w;
  for (Index t = shape.length - 1; t >= 0; --t) {
    // solved = U^-1 [I | B], for the panel's transpose [U | B]
    panel.read(factor, t);
    for (Index i = b - 1; i >= 0; --i) {
      const double* upper = panel.rows + i * wide;
      double* row = solved + i * wide;
      clear(row, w);
      row[i] = 1;
      copy(rest, row + w, upper + w);
      sum_terms(AnyWidth(wide), row, row, b - 1 - i, [&](Index l) JAXSSM_LAMBDA {
        return Term{-upper[b - 1 - l], solved + (b - 1 - l) * wide};
      });
      scale(wide, row, 1 / upper[i], row);
    }
    transpose(w, wide, solved_t, solved);
    multiply(w, below, nullptr, rest, rest, -1, plain(window, rest), solved_t + w * w);
    multiply(w, diagonal, nullptr, b, b, 1, plain(solved, wide), solved_t);
    multiply(w, diagonal, diagonal, b, rest, -1, plain(solved + w, wide), below);
    mirror(w, diagonal);
    panel.write(out, t);
    for (Index i = rest - 1; i >= w; --i)
      copy(rest - w, window + i * rest + w, window + (i - w) * rest);
    copy_matrix(rest, w, window, rest, diagonal, w);
    for (Index i = w; i < rest; i += 4)
      for (Index j = 0; j < w; j += 4)
        transpose_block(window + j * rest + i, rest, diagonal + i * w + j, w);
  }
}

}  // namespace jaxssm
