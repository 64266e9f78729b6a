// One call from XLA: checks the buffers, and runs a kernel on each member of a batch.
//
// A buffer's shape is some batch axes followed by its own. Batch axes come from `vmap` and
// broadcast. Kernels always compute in float64; float32 buffers are converted on the way.
//
// This uses XLA's C interface, since its C++ wrapper takes longer to compile than most kernels.
#pragma once

#include <cstdio>
#include <initializer_list>

#include "arena.h"
#include "dense.h"
#include "pack.h"
#include "xla/ffi/api/c_api.h"

namespace jaxssm {

using Frame = XLA_FFI_CallFrame;
using Buffer = XLA_FFI_Buffer;
using Type = XLA_FFI_DataType;
constexpr Type kF32 = XLA_FFI_DataType_F32, kF64 = XLA_FFI_DataType_F64;
constexpr Type kU32 = XLA_FFI_DataType_U32, kBool = XLA_FFI_DataType_PRED;

struct BadCall {
  char message[160];
};

[[noreturn]] JAXSSM_NOINLINE void refuse(const char* subject, const char* fault) {
  BadCall error;
  std::snprintf(error.message, sizeof error.message, "jaxssm kernel: %s %s", subject, fault);
  throw error;
}

// Calls `one(context, lane)` for each lane, with XLA's threads unless `frame` is null.
void for_each_lane(Frame* frame, Index lanes, void (*one)(void*, Index), void* context);

// An axis that must have one of two sizes.
struct Axis {
  Axis(Index size) : first(size), second(size) {}
  Axis(Index first, Index second) : first(first), second(second) {}
  Index first, second;
};

class Operand {
 public:
  Operand() = default;
  Operand(const Buffer* buffer, const char* name, Index rank)
      : buffer_(buffer), name_(name), batch_rank_(buffer->rank - rank) {
    if (batch_rank_ < 0) fail("has too few axes");
    for (Index i = 0; i < rank; ++i) size_ *= (*this)[i];
  }

  Index operator[](Index axis) const { return buffer_->dims[batch_rank_ + axis]; }
  Index size() const { return size_; }

  JAXSSM_NOINLINE void expect(std::initializer_list<Axis> axes) const {
    Index i = 0;
    for (Axis axis : axes) {
      if ((*this)[i] != axis.first && (*this)[i] != axis.second) {
        char fault[96];
        std::snprintf(fault, sizeof fault, "has size %lld on axis %lld, expected %lld", (*this)[i],
                      i, axis.first);
        fail(fault);
      }
      ++i;
    }
  }

  [[noreturn]] void fail(const char* fault) const { refuse(name_, fault); }

 private:
  friend class Call;
  friend class Lane;
  const Buffer* buffer_;
  const char* name_;
  Index batch_rank_, size_ = 1;
};

// One member of the batch.
class Lane {
 public:
  Lane(const Operand& leader, Index index, Arena& arena)
      : arena(arena), leader_(leader), index_(index) {}

  template <class T>
  T* raw(const Operand& operand) const {
    T* const data = static_cast<T*>(operand.buffer_->data);
    if (leader_.batch_rank_ == 1)
      return operand.buffer_->dims[0] == 1 ? data : data + index_ * operand.size_;
    Index offset = 0, stride = operand.size_, rest = index_;
    for (Index axis = leader_.batch_rank_; axis-- > 0;) {
      const Index full = leader_.buffer_->dims[axis];
      const Index extent = operand.buffer_->dims[axis];
      if (extent != 1) offset += rest % full * stride;
      stride *= extent;
      rest /= full;
    }
    return data + offset;
  }

  JAXSSM_NOINLINE const double* read(const Operand& operand) {
    if (!single(operand)) return raw<const double>(operand);
    double* values = arena.take(operand.size_);
    std::copy_n(raw<const float>(operand), operand.size_, values);
    return values;
  }

  // Room for a result, or null if it is empty.
  JAXSSM_NOINLINE double* write(const Operand& operand) {
    if (!operand.size_) return nullptr;
    double* values = single(operand) ? arena.take(operand.size_) : raw<double>(operand);
    results_[written_++] = {&operand, values};
    return values;
  }

  // Delivers the results, as NaN if the kernel did not succeed.
  JAXSSM_NOINLINE void finish(bool succeeded) {
    for (int i = 0; i < written_; ++i) {
      const auto [operand, values] = results_[i];
      if (!succeeded) std::fill_n(values, operand->size_, kNaN);
      if (single(*operand)) std::copy_n(values, operand->size_, raw<float>(*operand));
    }
  }

  Arena& arena;

 private:
  static bool single(const Operand& operand) { return operand.buffer_->dtype == kF32; }

  const Operand& leader_;
  const Index index_;
  struct {
    const Operand* operand;
    double* values;
  } results_[16];
  int written_ = 0;
};

class Call {
 public:
  // The first result, of rank `rank`, sets the batch shape and the precision of the call.
  // That is float32 or float64, unless another type is named.
  Call(Frame* frame, Index rank, Type other = kF64)
      : frame_(frame), first(fetch_result(), "first result", rank) {
    const bool valid = other == kF64 ? type() == kF32 || type() == kF64 : type() == other;
    if (!valid) first.fail("has the wrong type");
  }

  Operand argument(const char* name, Index rank) { return argument(name, rank, type()); }
  JAXSSM_NOINLINE Operand argument(const char* name, Index rank, Type type) {
    if (next_arg_ == frame_->args.size) refuse("there are", "too few arguments");
    const auto* buffer = static_cast<const Buffer*>(frame_->args.args[next_arg_++]);
    return checked(Operand(buffer, name, rank), type, true);
  }
  JAXSSM_NOINLINE Operand result(const char* name, Index rank) {
    return checked(Operand(fetch_result(), name, rank), type(), false);
  }

  double epsilon() const {
    return type() == kF32 ? std::numeric_limits<float>::epsilon() : kEpsilon;
  }

  // Runs `kernel` on every lane. `work` is a rough count of one lane's multiplications; a
  // batch is shared with XLA's threads only when that repays waking them.
  template <class F>
  void run(double work, F kernel) {
    for_each(members(), work, [&](Index index) {
      Arena arena;
      Lane lane(first, index, arena);
      lane.finish(kernel(lane));
    });
  }

  // The same for `kernel(lanes, count, arena)`, which takes up to `kPackSize` and finishes them.
  template <class F>
  void run_packs(double work, F kernel) {
    const Index total = members();
    for_each((total + kPackSize - 1) / kPackSize, 2 * work, [&](Index pack) {
      Arena arena;
      const Index begin = pack * kPackSize;
      auto lane = [&](Index k) { return Lane(first, begin + k, arena); };
      Lane lanes[] = {lane(0), lane(1), lane(2), lane(3), lane(4), lane(5), lane(6), lane(7)};
      kernel(lanes, static_cast<int>(std::min<Index>(kPackSize, total - begin)), arena);
    });
  }

  // Whether the batch is large enough for packs.
  bool fills_packs() const { return members() >= kPackSize / 2; }

 private:
  Type type() const { return first.buffer_->dtype; }

  Index members() const {
    Index count = 1;
    for (Index axis = 0; axis < first.batch_rank_; ++axis) count *= first.buffer_->dims[axis];
    return count;
  }

  template <class F>
  void for_each(Index count, double work, F task) {
    if (next_arg_ != frame_->args.size || next_result_ != frame_->rets.size)
      refuse("there are", "too many buffers");
    auto call = [](void* context, Index index) { (*static_cast<F*>(context))(index); };
    for_each_lane(count * work > 2e6 ? frame_ : nullptr, count, call, &task);
  }

  const Buffer* fetch_result() {
    if (next_result_ == frame_->rets.size) refuse("there are", "too few results");
    return static_cast<const Buffer*>(frame_->rets.rets[next_result_++]);
  }

  Operand checked(Operand operand, Type type, bool may_broadcast) const {
    if (operand.buffer_->dtype != type) operand.fail("has the wrong type");
    if (operand.batch_rank_ != first.batch_rank_) operand.fail("has the wrong number of axes");
    for (Index axis = 0; axis < first.batch_rank_; ++axis) {
      const Index size = operand.buffer_->dims[axis];
      if (size != first.buffer_->dims[axis] && !(may_broadcast && size == 1))
        operand.fail("has the wrong batch shape");
    }
    return operand;
  }

  Frame* frame_;
  Index next_arg_ = 0, next_result_ = 0;

 public:
  const Operand first;
};

// Answers XLA's question about the interface's version, or runs `entry(frame, option)`.
XLA_FFI_Error* handle(Frame* frame, void (*entry)(Frame*, int));

// Calls f with the narrowest compiled Width that holds `size` numbers. x86 processors without
// AVX2 are rare enough to get the general code alone, which halves the time to build.
template <class F>
auto with_width(Index size, F f) {
#if defined(__AVX2__) || !defined(__x86_64__)
  switch (padded(size) / 4) {
    case 1: return f(Width<1>(size));
    case 2: return f(Width<2>(size));
    case 3: return f(Width<3>(size));
    case 4: return f(Width<4>(size));
    case 5: return f(Width<5>(size));
    case 6: return f(Width<6>(size));
  }
#endif
  return f(AnyWidth(size));
}

}  // namespace jaxssm

// Exports `entry(frame, option)` under the C name `symbol`.
#define JAXSSM_HANDLER(symbol, entry)                                                       \
  extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* symbol(jaxssm::Frame* frame) { \
    return jaxssm::handle(frame, entry);                                                    \
  }
