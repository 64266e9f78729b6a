// Random numbers from a JAX key. XLA's take 20 to 60 ns each on a CPU, which is more than a
// simulation smoother spends on using them.
//
// The bits are xoshiro256++ (Blackman and Vigna), seeded through SplitMix64. Normals come from a
// ziggurat and gammas from a squeezed cube, both after Marsaglia and Tsang.
#pragma once

#include <cmath>
#include <cstdint>

#include "simd.h"

namespace jaxssm {

// 256 layers of equal area under exp(-x^2 / 2). The lowest includes the tail.
struct Ziggurat {
  static constexpr double kTail = 3.6541528853610088, kRootHalfPi = 1.2533141373155003;
  Ziggurat() {
    const double base = std::exp(-0.5 * kTail * kTail);
    const double area = kTail * base + kRootHalfPi * std::erfc(kTail / std::sqrt(2.0));
    edge[0] = area / base, height[0] = 0;
    edge[1] = kTail, height[1] = base;
    for (int i = 2; i < 256; ++i) {
      height[i] = height[i - 1] + area / edge[i - 1];
      edge[i] = std::sqrt(-2 * std::log(height[i]));
    }
    edge[256] = 0, height[256] = 1;
  }
  double edge[257], height[257];
};

class Generator {
 public:
  Generator(const uint32_t* key, Index words) : layers_(layers()) {
    uint64_t seed = 0;
    for (Index i = 0; i < words; ++i)
      seed = (i && i % 2 == 0 ? mix(seed) : seed) ^ uint64_t { key[i] } << 32 * (i % 2);
    for (uint64_t& word : state_) word = mix(seed += 0x9e3779b97f4a7c15);
  }

  JAXSSM_INLINE uint64_t bits() {
    uint64_t* s = state_;
    const uint64_t result = rotate(s[0] + s[3], 23) + s[0], shifted = s[1] << 17;
    s[2] ^= s[0], s[3] ^= s[1], s[1] ^= s[2], s[0] ^= s[3], s[2] ^= shifted;
    s[3] = rotate(s[3], 45);
    return result;
  }

  // Strictly between zero and one.
  JAXSSM_INLINE double uniform() { return (static_cast<int64_t>(bits() >> 12) + 0.5) * 0x1p-52; }

  JAXSSM_INLINE double normal() {
    for (;;) {
      const uint64_t word = bits();
      const int i = word & 255;
      const double x = (static_cast<int64_t>(word) >> 11) * 0x1p-52 * layers_.edge[i];
      if (__builtin_expect(std::abs(x) < layers_.edge[i + 1], 1)) return x;
      if (i == 0) return std::copysign(tail(), x);
      const double low = layers_.height[i], high = layers_.height[i + 1];
      if (low + uniform() * (high - low) < std::exp(-0.5 * x * x)) return x;
    }
  }

  double gamma(double shape) {
    if (!(shape > 0 && std::isfinite(shape))) return NAN;
    if (shape < 1) return gamma(shape + 1) * std::pow(uniform(), 1 / shape);
    const double d = shape - 1.0 / 3, c = 1 / std::sqrt(9 * d);
    for (;;) {
      const double x = normal(), step = c * x, u = uniform();
      if (step <= -1) continue;
      const double excess = step * (3 + step * (3 + step));
      if (u < 1 - 0.0331 * x * x * x * x ||
          std::log(u) < 0.5 * x * x + d * (3 * std::log1p(step) - excess))
        return d * (1 + step) * (1 + step) * (1 + step);
    }
  }

 private:
  static const Ziggurat& layers() {
    static const Ziggurat layers;
    return layers;
  }

  static uint64_t mix(uint64_t z) {
    z = (z ^ z >> 30) * 0xbf58476d1ce4e5b9;
    z = (z ^ z >> 27) * 0x94d049bb133111eb;
    return z ^ z >> 31;
  }

  static JAXSSM_INLINE uint64_t rotate(uint64_t x, int k) { return x << k | x >> (64 - k); }

  JAXSSM_INLINE double tail() {
    for (;;) {
      const double x = -std::log(uniform()) / Ziggurat::kTail;
      if (-2 * std::log(uniform()) > x * x) return Ziggurat::kTail + x;
    }
  }

  const Ziggurat& layers_;
  uint64_t state_[4];
};

}  // namespace jaxssm
