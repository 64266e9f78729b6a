// Symmetric and sparse matrices of packs. A symmetric one is its lower triangle, row by row.
#pragma once

#include "pack.h"

namespace jaxssm {

// The entries that are not zero in every lane.
struct SparseRow {
  int count;
  int* columns;
  Pack* values;

  static JAXSSM_NOINLINE SparseRow of(const Pack* row, int size, Arena& arena) {
    SparseRow sparse{0, arena.take<int>(size), arena.take<Pack>(size)};
    for (int j = 0; j < size; ++j)
      if ((row[j] != 0).any()) sparse.columns[sparse.count] = j, sparse.values[sparse.count++] = row[j];
    return sparse;
  }

  JAXSSM_INLINE Pack dot(const Pack* x) const {
    Pack sum = 0;
    for (int k = 0; k < count; ++k) sum += values[k] * x[columns[k]];
    return sum;
  }

  // out += weight row
  JAXSSM_INLINE void add_to(Pack* out, const Pack& weight) const {
    for (int k = 0; k < count; ++k) out[columns[k]] += weight * values[k];
  }
};

// Operations on the symmetric matrices of one order.
class Triangle {
 public:
  JAXSSM_NOINLINE Triangle(int order, Arena& arena)
      : order(order),
        size(order * (order + 1) / 2),
        places_(arena.take<int>(order * order)),
        in_order(arena.take<int>(size)) {
    for (int i = 0, place = 0; i < order; ++i)
      for (int j = 0; j <= i; ++j, ++place)
        in_order[place] = places_[i * order + j] = places_[j * order + i] = place;
  }

  int at(int i, int j) const { return places_[i * order + j]; }

  // out = matrix row'
  JAXSSM_NOINLINE void times(Pack* out, const Pack* matrix, const SparseRow& row) const {
    const int count = row.count, *columns = row.columns;
    int j = 0;
    for (; j + 4 <= order; j += 4) {
      Pack sums[4] = {0, 0, 0, 0};
      for (int k = 0; k < count; ++k) {
        const int* places = places_ + columns[k] * order + j;
        const Pack value = row.values[k];
        JAXSSM_EACH(b, 4) sums[b] += value * matrix[places[b]];
      }
      JAXSSM_EACH(b, 4) out[j + b] = sums[b];
    }
    for (; j < order; ++j) {
      Pack sum = 0;
      for (int k = 0; k < count; ++k) sum += row.values[k] * matrix[at(j, columns[k])];
      out[j] = sum;
    }
  }

  // matrix += row' x + x' row
  JAXSSM_NOINLINE void add_pair(Pack* matrix, const SparseRow& row, const Pack* x) const {
    const int count = order;
    for (int k = 0; k < row.count; ++k) {
      const int i = row.columns[k], *places = places_ + i * count;
      const Pack value = row.values[k];
#pragma GCC unroll 4
      for (int j = 0; j < count; ++j) matrix[places[j]] += value * x[j];
      matrix[places[i]] += value * x[i];
    }
  }

  // out = the entries of `in` at `sources`, less the lower triangle of x y'.
  JAXSSM_NOINLINE void less_outer(Pack* out, const Pack* in, const int* sources, const Pack* x,
                                  const Pack* y) const {
    for (int i = 0, count = order; i < count; ++i) {
      const Pack left = x[i];
      for (int j = 0; j <= i; ++j) *out++ = in[*sources++] - left * y[j];
    }
  }

  const int order, size;

 private:
  int* const places_;

 public:
  int* const in_order;  // the `sources` that move nothing
};

// A transition A, most of whose rows copy one state. The others are the "mixing" rows.
class PackTransition {
 public:
  JAXSSM_NOINLINE PackTransition(const Pack* matrix, const Triangle& triangle, Arena& arena)
      : triangle_(triangle),
        m_(triangle.order),
        rows(arena.take<SparseRow>(m_)),
        origins_(arena.take<int>(m_)),
        copies_(arena.take<int>(m_)),
        mixing_(arena.take<int>(m_)),
        forward_sources(arena.take<int>(triangle.size)),
        backward_sources_(arena.take<int>(triangle.size)),
        work_(arena.take<Pack>(m_)) {
    std::fill_n(origins_, m_, -1), std::fill_n(copies_, m_, -1);
    int* rank = arena.take<int>(m_);  // among the mixing rows
    for (int i = 0; i < m_; ++i) {
      const SparseRow& row = rows[i] = SparseRow::of(matrix + i * m_, m_, arena);
      if (row.count == 1 && !(row.values[0] != 1).any() && copies_[row.columns[0]] < 0)
        origins_[i] = row.columns[0], copies_[row.columns[0]] = i;
      else
        rank[i] = mixing_count_, mixing_[mixing_count_++] = i, mixing_entries += row.count;
    }
    // After a triangle lie the mixing rows of A P, and then where they meet in A P A'.
    const int products = triangle.size, corners = products + mixing_count_ * m_;
    room = corners + mixing_count_ * mixing_count_ + 1;
    for (int i = 0, place = 0; i < m_; ++i)
      for (int j = 0; j <= i; ++j, ++place) {
        const int a = origins_[i], b = origins_[j];
        forward_sources[place] = a >= 0 && b >= 0 ? triangle.at(a, b)
                                 : b >= 0         ? products + rank[i] * m_ + b
                                 : a >= 0         ? products + rank[j] * m_ + a
                                                  : corners + rank[i] * mixing_count_ + rank[j];
        const bool is_copied = copies_[i] >= 0 && copies_[j] >= 0;
        backward_sources_[place] = is_copied ? triangle.at(copies_[i], copies_[j]) : room - 1;
      }
  }

  // A symmetric matrix of zeros, with the room that the products below need.
  Pack* new_matrix(Arena& arena) const { return arena.zeros<Pack>(room); }

  // out = A x
  JAXSSM_NOINLINE void times(Pack* out, const Pack* x) const {
    for (int i = 0; i < m_; ++i) out[i] = origins_[i] >= 0 ? x[origins_[i]] : rows[i].dot(x);
  }

  // out = A' x
  JAXSSM_NOINLINE void transposed_times(Pack* out, const Pack* x) const {
    for (int j = 0; j < m_; ++j) out[j] = copies_[j] >= 0 ? x[copies_[j]] : Pack(0);
    for (int g = 0; g < mixing_count_; ++g) rows[mixing_[g]].add_to(out, x[mixing_[g]]);
  }

  // Makes the entries of A P A' readable from P at `forward_sources`.
  JAXSSM_NOINLINE void extend(Pack* cov) const {
    Pack *products = cov + triangle_.size, *corners = products + mixing_count_ * m_;
    for (int g = 0; g < mixing_count_; ++g) {
      triangle_.times(products + g * m_, cov, rows[mixing_[g]]);
      for (int h = 0; h <= g; ++h)
        corners[g * mixing_count_ + h] = rows[mixing_[h]].dot(products + g * m_);
    }
  }

  // out = A' N A
  JAXSSM_NOINLINE void transposed_sandwich(Pack* out, const Pack* N) const {
    const int size = triangle_.size, *sources = backward_sources_;
#pragma GCC unroll 4
    for (int place = 0; place < size; ++place) out[place] = N[sources[place]];
    for (int g = 0; g < mixing_count_; ++g) {
      const int i = mixing_[g];
      for (int j = 0; j < m_; ++j)
        work_[j] = copies_[j] >= 0 ? N[triangle_.at(i, copies_[j])] : Pack(0);
      for (int h = 0; h < g; ++h) rows[mixing_[h]].add_to(work_, N[triangle_.at(i, mixing_[h])]);
      rows[i].add_to(work_, 0.5 * N[triangle_.at(i, i)]);
      triangle_.add_pair(out, rows[i], work_);
    }
  }

 private:
  const Triangle& triangle_;
  const int m_;

 public:
  SparseRow* const rows;
  int mixing_entries = 0, room;

 private:
  int *const origins_, *const copies_;  // of each state: the one it copies, and its copy; or -1
  int* const mixing_;
  int mixing_count_ = 0;

 public:
  int* const forward_sources;

 private:
  int* const backward_sources_;
  Pack* const work_;
};

}  // namespace jaxssm
