// The filter of arma.cc, with a series in each lane of a pack.
#pragma once

#include "pack.h"

namespace jaxssm {

// One series' arrays. The results are either the sums, or the slopes that follow from theirs.
struct ArmaSums {
  const double *ar, *variance, *link, *data;
  double least_variance;  // below which rounding error has taken over
  Index periods = 0;
  double *log_det = nullptr, *products = nullptr;
  const double *of_log_det = nullptr, *of_products = nullptr;
  double *of_variance = nullptr, *of_ar = nullptr, *of_link = nullptr;
};

class PackArma {
 public:
  PackArma(const ArmaSums* jobs, Index size, Index columns, Arena& arena)
      : jobs_(jobs), size_(size), columns_(columns), arena_(arena) {
    for (int k = 0; k < kPackSize; ++k) periods_ = std::max(periods_, jobs[k].periods);
    for (int k = 0; k < 4; ++k) ends_.low[k] = jobs[k].periods, ends_.high[k] = jobs[k + 4].periods;
    ar_ = packed(&ArmaSums::ar, size), data_ = packed(&ArmaSums::data, periods_ * columns);
    errors_ = arena.take<Pack>(periods_ * columns), precisions_ = arena.take<Pack>(periods_);
    // Only the adjoint needs the earlier periods' links and changes.
    stride_ = jobs[0].products ? 0 : size + 1;
    links_ = arena.take<Pack>(periods_ * stride_ + size + 1);
    changes_ = arena.take<Pack>(periods_ * stride_ + size + 1);
    filter();
  }

  void write_sums() const {
    Pack* products = arena_.zeros<Pack>(columns_ * columns_);
    for (Index t = 0; t < periods_; ++t) {
      const Pack* errors = errors_ + t * columns_;
      for (Index i = 0; i < columns_; ++i) {
        const Pack scaled = errors[i] * precisions_[t];
        for (Index j = 0; j <= i; ++j) products[i * columns_ + j] += scaled * errors[j];
      }
    }
    for (Index i = 0; i < columns_; ++i)
      for (Index j = 0; j < i; ++j) products[j * columns_ + i] = products[i * columns_ + j];
    for (int k = 0; k < kPackSize; ++k) {
      scatter(jobs_[k].products, products, columns_ * columns_, k);
      *jobs_[k].log_det = is_invalid_[k] ? kNaN : logs_.value(k);
    }
  }

  // The filter's steps in reverse. A period after a lane's end has no precision, and adds nothing.
  void write_slopes() const {
    const Index size = size_;
    const Pack* of_products = packed(&ArmaSums::of_products, columns_ * columns_);
    const Pack of_log_det = *packed(&ArmaSums::of_log_det, 1);
    Pack *of_ar = arena_.zeros<Pack>(size), *of_link = arena_.zeros<Pack>(size);
    Pack *of_change = arena_.zeros<Pack>(size), *of_states = arena_.zeros<Pack>(size * columns_);
    Pack of_variance = 0;
    for (Index t = periods_ - 1; t >= 0; --t) {
      const Pack *link = links_ + t * stride_, *change = changes_ + t * stride_;
      const Pack precision = precisions_[t], first = change[0], ratio = first * precision;
      Pack of_ratio = 0, of_first = 0;
      for (Index j = size - 1; j >= 0; --j) {
        const Pack of_moved = of_change[j] - ratio * of_link[j];
        of_ratio += of_link[j] * (change[j + 1] + first * ar_[j]) + of_change[j] * link[j];
        of_link[j] -= ratio * of_change[j];
        of_first += of_moved * ar_[j], of_ar[j] += first * of_moved;
        if (j + 1 < size) of_change[j + 1] = of_moved;
      }
      const Pack pull = -(of_ratio + of_variance * first) * precision;
      of_change[0] = of_first - of_variance * ratio + pull;
      of_variance += of_log_det * precision - pull * ratio;

      const Pack* errors = errors_ + t * columns_;
      for (Index c = 0; c < columns_; ++c) {
        Pack* later = of_states + c * size;
        const Pack weight = errors[c] * precision;
        const Pack prediction = only(Pack(t) < ends_, data_[t * columns_ + c] - errors[c]);
        const Pack direct = dot(columns_, of_products + c * columns_, errors) * precision;
        Pack gain = 0, through_ar = 0;
        for (Index j = size - 1; j >= 0; --j) {
          const Pack slope = later[j];
          gain += slope * link[j], through_ar += slope * ar_[j];
          of_link[j] += weight * slope, of_ar[j] += prediction * slope;
          if (j + 1 < size) later[j + 1] = slope;
        }
        gain *= precision;
        of_variance -= (gain + direct) * weight;
        later[0] = through_ar - (2 * direct + gain);
      }
    }
    for (Index j = 0; j < size; ++j) of_link[j] += of_change[j];
    for (int k = 0; k < kPackSize; ++k) {
      scatter(jobs_[k].of_ar, of_ar, size, k), scatter(jobs_[k].of_link, of_link, size, k);
      *jobs_[k].of_variance = of_variance[k];
    }
  }

 private:
  Pack* packed(const double* ArmaSums::*field, Index count) const {
    const double* arrays[kPackSize];
    for (int k = 0; k < kPackSize; ++k) arrays[k] = jobs_[k].*field;
    return gather(arrays, count, arena_);
  }

  void filter() {
    const Index size = size_;
    const Pack *first_link = packed(&ArmaSums::link, size), *ar = ar_;
    std::copy_n(first_link, size, links_), std::copy_n(first_link, size, changes_);
    Pack variance = *packed(&ArmaSums::variance, 1);
    Pack* all_states = arena_.zeros<Pack>((size + 1) * columns_);
    for (Index t = 0; t < periods_; ++t) {
      Pack *link = links_ + t * stride_, *change = changes_ + t * stride_;
      const Mask seen = Pack(t) < ends_;
      const Pack precision = precisions_[t] = only(seen, 1 / variance);
      is_invalid_ = is_invalid_ | (seen & !((variance > jobs_[0].least_variance) & (variance < 1e300)));
      logs_.add(where(seen, variance, 1));
      for (Index c = 0; c < columns_; ++c) {
        Pack* states = all_states + c * (size + 1);
        const Pack prediction = states[0], error = only(seen, data_[t * columns_ + c] - prediction);
        const Pack weight = error * precision;
        errors_[t * columns_ + c] = error;
        for (Index j = 0; j < size; ++j)
          states[j] = states[j + 1] + prediction * ar[j] + weight * link[j];
      }
      // Once the change has died away, it would only slow the arithmetic as a denormal.
      const Pack first = only(!(change[0] * change[0] < 1e-200), change[0]);
      const Pack ratio = first * precision;
      change[size] = 0;
      for (Index j = 0; j < size; ++j) {
        const Pack moved = change[j + 1] + first * ar[j], before = link[j];
        link[j + stride_] = before - ratio * moved, change[j + stride_] = moved - ratio * before;
      }
      variance -= ratio * first;
    }
  }

  const ArmaSums* const jobs_;
  const Index size_, columns_;
  Arena& arena_;
  Index periods_ = 0, stride_;
  Pack ends_ = 0;
  const Pack *ar_, *data_;
  Pack *errors_, *precisions_, *links_, *changes_;
  PackLogSum logs_;
  Mask is_invalid_{};
};

}  // namespace jaxssm
