// Products with the transition matrix A, skipping its zeros.
#pragma once

#include "shift.h"

namespace jaxssm {

// A square matrix, kept both dense and as lists of its non-zero entries.
struct SparseRows {
  JAXSSM_SETUP SparseRows(Index size, Arena& arena)
      : dense(arena.zeros(padded(size) * padded(size))),
        values(arena.take(size * size + 1)),
        columns(arena.take<int>(size * size + 1)),
        starts(arena.zeros<int>(size + 1)) {}

  JAXSSM_NOINLINE void assign(Index size, Strided a) {
    int count = 0;
    for (Index i = 0; i < size; ++i) {
      for (Index j = 0; j < size; ++j) {
        const double value = a.data[i * a.row_stride + j * a.column_stride];
        dense[i * padded(size) + j] = values[count] = value;
        columns[count] = j;
        count += value != 0;
      }
      starts[i + 1] = count;
    }
  }

  double *dense, *values;
  int *columns, *starts;
};

enum Direction { kForward = 0, kBackward = 1 };  // A, or its transpose

template <class W>
class Transition {
 public:
  JAXSSM_SETUP Transition(const System& system, Arena& arena)
      : system_(system),
        m_(system.states),
        width_(m_),
        matrix_{{m_, arena}, {m_, arena}},
        half_(arena.zeros(width_ * width_)),
        flipped_(arena.zeros(width_ * width_)),
        zeros_(new_vector(arena)),
        shift_((assign(0), matrix_[kForward].dense), matrix_[kBackward].dense, m_, arena),
        shifts_(shift_.usable && !identity_ && !system.transition.varies()) {}

  JAXSSM_INLINE void move_to(Index t) {
    if (system_.transition.varies()) assign(t);
  }

  // Room for a states x states matrix that `sandwich` may read a row beyond, on either side.
  JAXSSM_INLINE double* new_matrix(Arena& arena) const {
    double* matrix = arena.take((m_ + 2) * width_) + width_;
    for (Index j = 0; j < width_; j += 4)
      store(matrix - width_ + j, Vec{}), store(matrix + m_ * width_ + j, Vec{});
    return matrix;
  }

  // Zeros for a vector that `times_vector` may read a row beyond, on either side.
  double* new_vector(Arena& arena) const { return arena.zeros(3 * width_) + width_; }

  bool is_identity() const { return identity_; }
  bool shifts() const { return width_ > 4 && shifts_; }

  // out = A x
  JAXSSM_INLINE void times_vector(Direction direction, double* out, const double* x) const {
    if (identity_) return copy(width_, out, x);
    if (shifts())
      return direction == kForward ? shift_.forward(out, x) : shift_.backward(out, x);
    if (sparse_ && width_ > 24) {
      const SparseRows& a = matrix_[direction];
      for (Index i = 0; i < m_; ++i) {
        double sum = 0;
        for (int k = a.starts[i]; k < a.starts[i + 1]; ++k) sum += a.values[k] * x[a.columns[k]];
        out[i] = sum;
      }
    } else {
      combine(width_, out, nullptr, m_, x, matrix_[1 - direction].dense);
    }
  }

  // out = A x, for a matrix x with rows of any width.
  template <class V>
  JAXSSM_NOINLINE void times_matrix(Direction direction, V width, double* out,
                                    const double* x) const {
    const SparseRows& a = matrix_[direction];
    if (!sparse_) return multiply(width, out, nullptr, m_, m_, 1, plain(a.dense, width_), x);
    for (Index i = 0; i < m_; ++i) {
      const double* values = a.values + a.starts[i];
      const int* columns = a.columns + a.starts[i];
      sum_terms(width, out + i * width, nullptr, a.starts[i + 1] - a.starts[i],
                [&](Index k) JAXSSM_LAMBDA { return Term{values[k], x + columns[k] * width}; });
    }
  }

  // x A' for a symmetric x, valid until the next product.
  JAXSSM_NOINLINE const double* half_sandwich(Direction direction, const double* x) {
    times_matrix(direction, width_, half_, x);
    transpose(width_, width_, flipped_, half_);
    return flipped_;
  }

  // out = A x A' for a symmetric x with a row of zeros on either side. `out` has width rows.
  // `half` is the result of `half_sandwich`, if the caller has it.
  JAXSSM_INLINE void sandwich(Direction direction, double* out, const double* x,
                              const double* half = nullptr) {
    if (identity_) return copy(m_ * width_, out, x);
    if (shifts() && !half)
      return direction == kForward ? shift_.forward_sandwich(out, x, zeros_)
                                   : shift_.backward_sandwich(out, x);
    times_matrix(direction, width_, out, half ? half : half_sandwich(direction, x));
    mirror(width_, out);
  }

  // out = A (x - k k') A', if the transition `shifts`. k has a row of zeros on either side.
  JAXSSM_INLINE void sandwich_less_square(double* out, const double* x, const double* k) {
    shift_.forward_sandwich(out, x, k);
  }

 private:
  JAXSSM_NOINLINE void assign(Index t) {
    const double* a = system_.transition[t];
    matrix_[kForward].assign(m_, plain(a, m_));
    matrix_[kBackward].assign(m_, transposed(a, m_));
    const Index entries = matrix_[kForward].starts[m_];
    sparse_ = 3 * entries <= m_ * m_ || m_ <= 2;
    identity_ = entries == m_;
    for (Index i = 0; i < m_; ++i) identity_ &= a[i * m_ + i] == 1;
  }

  const System& system_;
  const Index m_;
  const W width_;
  SparseRows matrix_[2];
  double *half_, *flipped_;
  const double* zeros_;
  bool identity_, sparse_;
  const Shift<W> shift_;
  const bool shifts_;
};

}  // namespace jaxssm
