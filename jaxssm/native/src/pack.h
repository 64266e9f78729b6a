// Numbers of eight series side by side. Two registers hide the latency of a recursion.
#pragma once

#include "arena.h"
#include "dense.h"

namespace jaxssm {

constexpr int kPackSize = 8;
typedef long long Bits __attribute__((vector_size(32), aligned(8)));

struct Mask {
  Bits low, high;
  bool operator[](int lane) const { return lane < 4 ? low[lane] : high[lane - 4]; }
  JAXSSM_INLINE bool any() const { return !none(low | high); }
};
JAXSSM_INLINE Mask operator&(Mask a, Mask b) { return {a.low & b.low, a.high & b.high}; }
JAXSSM_INLINE Mask operator|(Mask a, Mask b) { return {a.low | b.low, a.high | b.high}; }
JAXSSM_INLINE Mask operator!(Mask a) { return {~a.low, ~a.high}; }

struct Pack {
  Vec low, high;
  Pack() = default;
  JAXSSM_INLINE Pack(Vec low, Vec high) : low(low), high(high) {}
  JAXSSM_INLINE Pack(double x) : low{x, x, x, x}, high{x, x, x, x} {}
  // Without these, GCC copies a pack in halves of a register.
  JAXSSM_INLINE Pack(const Pack& other) : low(other.low), high(other.high) {}
  JAXSSM_INLINE Pack& operator=(const Pack& other) { return low = other.low, high = other.high, *this; }
  double operator[](int lane) const { return lane < 4 ? low[lane] : high[lane - 4]; }
};

#define JAXSSM_ARITHMETIC(op)                                    \
  JAXSSM_INLINE Pack operator op(const Pack& a, const Pack& b) { \
    return {a.low op b.low, a.high op b.high};                   \
  }                                                              \
  JAXSSM_INLINE void operator op##=(Pack& a, const Pack& b) { a = a op b; }
JAXSSM_ARITHMETIC(+) JAXSSM_ARITHMETIC(-) JAXSSM_ARITHMETIC(*) JAXSSM_ARITHMETIC(/)

#define JAXSSM_COMPARISON(op)                                    \
  JAXSSM_INLINE Mask operator op(const Pack& a, const Pack& b) { \
    return {Bits(a.low op b.low), Bits(a.high op b.high)};       \
  }
JAXSSM_COMPARISON(==) JAXSSM_COMPARISON(!=) JAXSSM_COMPARISON(<) JAXSSM_COMPARISON(>)
JAXSSM_COMPARISON(<=)

JAXSSM_INLINE Pack operator-(const Pack& a) { return {-a.low, -a.high}; }

// x in the lanes of the mask, and zero in the others.
JAXSSM_INLINE Pack only(Mask mask, const Pack& x) {
  return {Vec(mask.low & Bits(x.low)), Vec(mask.high & Bits(x.high))};
}
JAXSSM_INLINE Pack where(Mask mask, const Pack& a, const Pack& b) {
  const Pack first = only(mask, a), second = only(!mask, b);
  return {Vec(Bits(first.low) | Bits(second.low)), Vec(Bits(first.high) | Bits(second.high))};
}
JAXSSM_INLINE Pack larger(const Pack& a, const Pack& b) { return where(a < b, b, a); }
JAXSSM_INLINE Pack smaller(const Pack& a, const Pack& b) { return where(b < a, b, a); }

JAXSSM_INLINE Pack dot(Index size, const Pack* x, const Pack* y) {
  Pack sum = 0;
  for (Index i = 0; i < size; ++i) sum += x[i] * y[i];
  return sum;
}

// The log of a product of positive numbers, whose exponents are summed apart.
class PackLogSum {
 public:
  JAXSSM_INLINE void add(const Pack& x) {
    product_ *= x;
    take_exponent(product_.low, low_), take_exponent(product_.high, high_);
  }
  double value(int lane) const {
    return std::log(product_[lane]) + (lane < 4 ? low_[lane] : high_[lane - 4]) * std::log(2.0);
  }

 private:
  static JAXSSM_INLINE void take_exponent(Vec& x, Bits& total) {
    typedef unsigned long long Unsigned __attribute__((vector_size(32)));
    total += Bits(Unsigned(x) >> 52) - 1023;
    x = Vec((Bits(x) & ((1LL << 52) - 1)) | (1023LL << 52));
  }
  Pack product_ = 1;
  Bits low_{}, high_{};
};

// The first `count` numbers of each lane's array.
JAXSSM_NOINLINE Pack* gather(const double* const* arrays, Index count, Arena& arena) {
  Pack* packs = arena.take<Pack>(count);
  Index i = 0;
  for (; i + 4 <= count; i += 4)
    for (int half = 0; half < kPackSize; half += 4) {
      double block[16];
      JAXSSM_EACH(k, 4) store(block + 4 * k, load(arrays[half + k] + i));
      transpose_block(reinterpret_cast<double*>(packs + i) + half, kPackSize, block, 4);
    }
  for (; i < count; ++i)
    packs[i] = {Vec{arrays[0][i], arrays[1][i], arrays[2][i], arrays[3][i]},
                Vec{arrays[4][i], arrays[5][i], arrays[6][i], arrays[7][i]}};
  return packs;
}

// The reverse, for one lane.
JAXSSM_NOINLINE void scatter(double* out, const Pack* packs, Index count, int lane) {
  for (Index i = 0; i < count; ++i) out[i] = packs[i][lane];
}

}  // namespace jaxssm
