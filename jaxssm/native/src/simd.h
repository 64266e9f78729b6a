// Row operations on doubles, four at a time.
//
// Every row is padded with zeros to a multiple of four. `Width<N>` fixes the number of
// blocks of four at compile time, so that the loops unroll; `Width<0>` holds it at run time.
#pragma once

#include <type_traits>

#define JAXSSM_INLINE inline __attribute__((always_inline))
#define JAXSSM_NOINLINE inline __attribute__((noinline))
#define JAXSSM_SETUP inline __attribute__((noinline, cold))
#define JAXSSM_LAMBDA __attribute__((always_inline))
// A loop over a few blocks, unrolled so that they stay in registers.
#define JAXSSM_EACH(i, count) _Pragma("GCC unroll 8") for (int i = 0; i < count; ++i)

namespace jaxssm {

using Index = long long;
typedef double Vec __attribute__((vector_size(32), aligned(8)));

#if defined(__clang__) || __GNUC__ >= 12
#define JAXSSM_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
typedef long long Lanes __attribute__((vector_size(32)));
#define JAXSSM_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, Lanes{__VA_ARGS__})
#endif

JAXSSM_INLINE Vec load(const double* p) { return *reinterpret_cast<const Vec*>(p); }
JAXSSM_INLINE void store(double* p, Vec v) { *reinterpret_cast<Vec*>(p) = v; }
JAXSSM_INLINE double total(Vec v) {
  v += JAXSSM_SHUFFLE(v, v, 2, 3, 0, 1);
  return v[0] + v[1];
}
template <class Flags>
JAXSSM_INLINE bool none(Flags set) {
#ifdef __AVX2__
  return !__builtin_ia32_movmskpd256(reinterpret_cast<Vec>(set));
#else
  return !(set[0] | set[1] | set[2] | set[3]);
#endif
}
JAXSSM_INLINE bool is_zero(Vec v) { return none(v != 0); }
JAXSSM_INLINE bool is_all_nan(Vec v) { return none(v == v); }
constexpr Index padded(Index size) { return (size + 3) / 4 * 4; }

template <int N>
struct Width {
  explicit Width(Index) {}
  constexpr operator Index() const { return 4 * N; }
};

template <>
struct Width<0> {
  explicit Width(Index size) : size_(padded(size)) {}
  operator Index() const { return size_; }
  Index size_;
};

using AnyWidth = Width<0>;

template <int N>
using Count = std::integral_constant<int, N>;

// For wide rows a call costs next to nothing, and one copy of the code compiles sooner than many.
template <class W>
constexpr bool kNarrow = std::is_same_v<W, Width<1>> || std::is_same_v<W, Width<2>>;

// Calls f(blocks, offset) on stretches of a row that are short enough to stay in registers.
template <int N, class F>
JAXSSM_INLINE void tiles(Width<N> width, F f) {
  if constexpr (N > 0) {
    f(Count<N>(), 0);
  } else {
    Index j = 0;
    for (; j + 24 <= width; j += 24) f(Count<6>(), j);
    if (j + 12 <= width) f(Count<3>(), j), j += 12;
    if (j + 8 <= width) f(Count<2>(), j), j += 8;
    if (j < width) f(Count<1>(), j);
  }
}

template <class W>
JAXSSM_INLINE void copy(W width, double* out, const double* x) {
  for (Index j = 0; j < width; j += 4) store(out + j, load(x + j));
}

// out = a x
template <class W>
JAXSSM_INLINE void scale(W width, double* out, double a, const double* x) {
  for (Index j = 0; j < width; j += 4) store(out + j, a * load(x + j));
}

// out += a x
template <class W>
JAXSSM_INLINE void add(W width, double* out, double a, const double* x) {
  for (Index j = 0; j < width; j += 4) store(out + j, load(out + j) + a * load(x + j));
}

// out = x * y, entry by entry
template <class W>
JAXSSM_INLINE void product(W width, double* out, const double* x, const double* y) {
  for (Index j = 0; j < width; j += 4) store(out + j, load(x + j) * load(y + j));
}

template <class W>
JAXSSM_INLINE double dot(W width, const double* x, const double* y) {
  Vec sum = load(x) * load(y);
  Index j = 4;
  if (width >= 32) {
    Vec b{}, c{}, d{};
    for (; j + 16 <= width; j += 16) {
      sum += load(x + j) * load(y + j);
      b += load(x + j + 4) * load(y + j + 4);
      c += load(x + j + 8) * load(y + j + 8);
      d += load(x + j + 12) * load(y + j + 12);
    }
    sum = (sum + b) + (c + d);
  }
  for (; j < width; j += 4) sum += load(x + j) * load(y + j);
  return total(sum);
}

// The same, out of line, for code that runs in few periods.
JAXSSM_NOINLINE double any_dot(Index width, const double* x, const double* y) {
  return dot(width, x, y);
}

// The entries begin, ..., end - 1 of a row.
struct Span {
  Index begin, end;
};

// The shortest span that holds a row's non-zero entries.
JAXSSM_NOINLINE Span nonzero_span(Index width, const double* x) {
  Span span{0, width};
  while (span.end >= 4 && is_zero(load(x + span.end - 4))) span.end -= 4;
  while (span.end && x[span.end - 1] == 0) --span.end;
  while (span.begin + 4 <= span.end && is_zero(load(x + span.begin))) span.begin += 4;
  while (span.begin < span.end && x[span.begin] == 0) ++span.begin;
  return span;
}

struct Term {
  double weight;
  const double* row;
};

// out = start + the sum of term(i).weight * term(i).row. `start` may be null or `out`.
template <class W, class F>
JAXSSM_INLINE void sum_terms(W width, double* out, const double* start, Index count, F term) {
  tiles(width, [&](auto blocks, Index j) JAXSSM_LAMBDA {
    constexpr int n = decltype(blocks)::value;
    Vec sum[n];
    JAXSSM_EACH(b, n) sum[b] = start ? load(start + j + 4 * b) : Vec{};
    Index i = 0;
    if (n <= 4 && count >= 6) {  // A second set of sums hides the latency of the first.
      Vec other[n] = {};
      for (; i + 2 <= count; i += 2) {
        const Term s = term(i), t = term(i + 1);
        JAXSSM_EACH(b, n) {
          sum[b] += s.weight * load(s.row + j + 4 * b);
          other[b] += t.weight * load(t.row + j + 4 * b);
        }
      }
      JAXSSM_EACH(b, n) sum[b] += other[b];
    }
    for (; i < count; ++i) {
      const Term t = term(i);
      JAXSSM_EACH(b, n) sum[b] += t.weight * load(t.row + j + 4 * b);
    }
    JAXSSM_EACH(b, n) store(out + j + 4 * b, sum[b]);
  });
}

template <class W>
JAXSSM_INLINE void combine_inline(W width, double* out, const double* start, Index count,
                                  const double* weights, const double* rows) {
  sum_terms(width, out, start, count,
            [&](Index i) JAXSSM_LAMBDA { return Term{weights[i], rows + i * width}; });
}

template <class W>
JAXSSM_NOINLINE void combine_called(W width, double* out, const double* start, Index count,
                                    const double* weights, const double* rows) {
  combine_inline(width, out, start, count, weights, rows);
}

// out = start + weights' rows, for `count` contiguous rows.
template <class W>
JAXSSM_INLINE void combine(W width, double* out, const double* start, Index count,
                           const double* weights, const double* rows) {
  if constexpr (kNarrow<W>) combine_inline(width, out, start, count, weights, rows);
  else combine_called(width, out, start, count, weights, rows);
}

// out = weights' rows, where the weights are zero outside `span`.
template <class W>
JAXSSM_INLINE void combine(W width, double* out, Span span, const double* weights,
                           const double* rows) {
  combine(width, out, nullptr, span.end - span.begin, weights + span.begin,
          rows + span.begin * width);
}

// out += a x y', for `count` rows.
template <class W>
JAXSSM_NOINLINE void add_outer(W width, double* out, Index count, double a, const double* x,
                             const double* y) {
  tiles(width, [&](auto blocks, Index j) JAXSSM_LAMBDA {
    constexpr int n = decltype(blocks)::value;
    Vec right[n];
    JAXSSM_EACH(b, n) right[b] = a * load(y + j + 4 * b);
    for (Index i = 0; i < count; ++i) {
      double* row = out + i * width + j;
      const double left = x[i];
      JAXSSM_EACH(b, n) store(row + 4 * b, load(row + 4 * b) + left * right[b]);
    }
  });
}

// out = in + a x x'. The order of the products keeps a symmetric matrix exactly symmetric.
template <class W>
JAXSSM_INLINE void add_square(W width, double* out, const double* in, Index count, double a,
                              const double* x) {
  tiles(width, [&](auto blocks, Index j) JAXSSM_LAMBDA {
    constexpr int n = decltype(blocks)::value;
    Vec right[n];
    JAXSSM_EACH(b, n) right[b] = load(x + j + 4 * b);
    for (Index i = 0; i < count; ++i) {
      const Index at = i * width + j;
      const double left = x[i];
      JAXSSM_EACH(b, n)
        store(out + at + 4 * b, load(in + at + 4 * b) + (left * right[b]) * a);
    }
  });
}

// out = in - the sum of x x' over four rows x, which keeps a symmetric matrix exactly so.
JAXSSM_NOINLINE void less_four_squares(Index width, double* out, const double* in, Index count,
                                       const double* x) {
  auto tile = [&](auto blocks, Index j) JAXSSM_LAMBDA {
    constexpr int n = decltype(blocks)::value;
    Vec right[4][n];
    JAXSSM_EACH(r, 4) JAXSSM_EACH(b, n) right[r][b] = load(x + r * width + j + 4 * b);
    for (Index i = 0, at = j; i < count; ++i, at += width) {
      Vec sum[n];
      JAXSSM_EACH(b, n) sum[b] = load(in + at + 4 * b);
      JAXSSM_EACH(r, 4) JAXSSM_EACH(b, n) sum[b] -= x[r * width + i] * right[r][b];
      JAXSSM_EACH(b, n) store(out + at + 4 * b, sum[b]);
    }
  };
  Index j = 0;
  for (; j + 8 <= width; j += 8) tile(Count<2>(), j);
  if (j < width) tile(Count<1>(), j);
}

// Adds x right' to one block of columns.
template <class W>
JAXSSM_INLINE void add_column(W width, double* out, Index count, const double* x, Vec right) {
#pragma GCC unroll 4
  for (Index i = 0; i < count; ++i) store(out + i * width, load(out + i * width) + x[i] * right);
}

// out += x y' + y x', for `count` rows, where x is zero outside `span`.
template <class W>
JAXSSM_NOINLINE void add_pair(W width, double* out, Index count, Span span, const double* x,
                            const double* y) {
  if (2 * (span.end - span.begin) <= count) {
    add_outer(width, out + span.begin * width, span.end - span.begin, 1, x + span.begin, y);
    for (Index j = span.begin / 4 * 4; j < span.end; j += 4)
      add_column(width, out + j, count, y, load(x + j));
    return;
  }
  tiles(width, [&](auto blocks, Index j) JAXSSM_LAMBDA {
    constexpr int n = decltype(blocks)::value;
    Vec xs[n], ys[n];
    JAXSSM_EACH(b, n) xs[b] = load(x + j + 4 * b), ys[b] = load(y + j + 4 * b);
    for (Index i = 0; i < count; ++i) {
      double* row = out + i * width + j;
      const double xi = x[i], yi = y[i];
      JAXSSM_EACH(b, n) store(row + 4 * b, load(row + 4 * b) + xi * ys[b] + yi * xs[b]);
    }
  });
}

// Transposes one 4 x 4 block; `out` may be `in`.
JAXSSM_INLINE void transpose_block(double* out, Index out_stride, const double* in, Index stride) {
  const Vec a = load(in), b = load(in + stride);
  const Vec c = load(in + 2 * stride), d = load(in + 3 * stride);
  const Vec even_ab = JAXSSM_SHUFFLE(a, b, 0, 4, 2, 6), odd_ab = JAXSSM_SHUFFLE(a, b, 1, 5, 3, 7);
  const Vec even_cd = JAXSSM_SHUFFLE(c, d, 0, 4, 2, 6), odd_cd = JAXSSM_SHUFFLE(c, d, 1, 5, 3, 7);
  store(out, JAXSSM_SHUFFLE(even_ab, even_cd, 0, 1, 4, 5));
  store(out + out_stride, JAXSSM_SHUFFLE(odd_ab, odd_cd, 0, 1, 4, 5));
  store(out + 2 * out_stride, JAXSSM_SHUFFLE(even_ab, even_cd, 2, 3, 6, 7));
  store(out + 3 * out_stride, JAXSSM_SHUFFLE(odd_ab, odd_cd, 2, 3, 6, 7));
}

}  // namespace jaxssm
