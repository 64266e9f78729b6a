// One call from XLA: checks the buffers, and runs a kernel on each member of a batch.
//
// A buffer's shape is some batch axes followed by its own. Batch axes come from `vmap` and
// broadcast. Kernels always compute in float64; float32 buffers are converted on the way.
#pragma once

#include <atomic>
#include <condition_variable>
#include <functional>
#include <memory>
#include <mutex>
#include <stdexcept>
#include <string>
#include <vector>

#include "arena.h"
#include "dense.h"
#include "xla/ffi/api/ffi.h"

namespace jaxssm {

namespace ffi = xla::ffi;

// An axis that must have one of two sizes.
struct Axis {
  Axis(Index size) : first(size), second(size) {}
  Axis(Index first, Index second) : first(first), second(second) {}
  Index first, second;
};

class Operand {
 public:
  Operand(ffi::AnyBuffer buffer, const char* name, size_t rank) : buffer_(buffer), name_(name) {
    if (buffer.dimensions().size() < rank) fail("has too few axes");
    batch_rank_ = buffer.dimensions().size() - rank;
    for (size_t i = 0; i < rank; ++i) size_ *= (*this)[i];
  }

  Index operator[](size_t axis) const { return buffer_.dimensions()[batch_rank_ + axis]; }
  Index size() const { return size_; }

  void expect(std::initializer_list<Axis> axes) const {
    size_t i = 0;
    for (Axis axis : axes) {
      if ((*this)[i] != axis.first && (*this)[i] != axis.second)
        fail("has size " + std::to_string((*this)[i]) + " on axis " + std::to_string(i) +
             ", expected " + std::to_string(axis.first));
      ++i;
    }
  }

  [[noreturn]] void fail(const std::string& what) const {
    throw std::invalid_argument(std::string("jaxssm kernel: ") + name_ + " " + what);
  }

 private:
  friend class Call;
  friend class Lane;
  ffi::AnyBuffer buffer_;
  const char* name_;
  size_t batch_rank_;
  Index size_ = 1;
};

// One member of the batch.
class Lane {
 public:
  Lane(const Operand& leader, Index index) : leader_(leader), index_(index) {}

  template <class T>
  T* raw(const Operand& operand) const {
    Index offset = 0, stride = operand.size_, rest = index_;
    for (size_t axis = leader_.batch_rank_; axis-- > 0;) {
      const Index full = leader_.buffer_.dimensions()[axis];
      const Index own = operand.buffer_.dimensions()[axis];
      if (own != 1) offset += rest % full * stride;
      stride *= own;
      rest /= full;
    }
    return static_cast<T*>(operand.buffer_.untyped_data()) + offset;
  }

  const double* read(const Operand& operand) {
    if (!single(operand)) return raw<const double>(operand);
    double* values = arena.take(operand.size_);
    std::copy_n(raw<const float>(operand), operand.size_, values);
    return values;
  }

  // Room for a result, or null if it is empty.
  double* write(const Operand& operand) {
    if (!operand.size_) return nullptr;
    double* values = single(operand) ? arena.take(operand.size_) : raw<double>(operand);
    results_[written_++] = {&operand, values};
    return values;
  }

  // Delivers the results, as NaN if the kernel did not succeed.
  void finish(bool succeeded) {
    for (int i = 0; i < written_; ++i) {
      const auto [operand, values] = results_[i];
      if (!succeeded) std::fill_n(values, operand->size_, kNaN);
      if (single(*operand)) std::copy_n(values, operand->size_, raw<float>(*operand));
    }
  }

  Arena arena;

 private:
  static bool single(const Operand& operand) { return operand.buffer_.element_type() == ffi::F32; }

  const Operand& leader_;
  const Index index_;
  std::pair<const Operand*, double*> results_[16];
  int written_ = 0;
};

class Call {
 public:
  // The first result, of rank `rank`, sets the batch shape and the precision of the call.
  Call(ffi::RemainingArgs args, ffi::RemainingRets results, ffi::ThreadPool pool, size_t rank)
      : args_(args), results_(results), pool_(pool), first(fetch_result(), "first result", rank) {
    if (type() != ffi::F32 && type() != ffi::F64) first.fail("is not float32 or float64");
  }

  Operand argument(const char* name, size_t rank) { return argument(name, rank, type()); }
  Operand argument(const char* name, size_t rank, ffi::DataType type) {
    auto buffer = args_.get<ffi::AnyBuffer>(next_arg_++);
    if (!buffer.has_value()) throw std::invalid_argument("jaxssm kernel: too few arguments");
    return checked(Operand(*buffer, name, rank), type, true);
  }
  Operand result(const char* name, size_t rank) {
    return checked(Operand(fetch_result(), name, rank), type(), false);
  }

  double epsilon() const {
    return type() == ffi::F32 ? std::numeric_limits<float>::epsilon() : kEpsilon;
  }

  // Runs `kernel` on every lane. `work` is a rough count of one lane's multiplications; a
  // batch is shared with XLA's threads only when that repays waking them.
  void run(double work, const std::function<bool(Lane&)>& kernel) {
    if (next_arg_ != args_.size() || next_result_ != results_.size())
      throw std::invalid_argument("jaxssm kernel: too many buffers");
    Index lanes = 1;
    for (size_t axis = 0; axis < first.batch_rank_; ++axis)
      lanes *= first.buffer_.dimensions()[axis];
    auto one = [&](Index index) {
      Lane lane(first, index);
      lane.finish(kernel(lane));
    };
    const Index threads = lanes > 1 && lanes * work > 2e6 ? pool_.num_threads() : 1;
    if (threads > 1) return share(lanes, std::min(threads, lanes), one);
    for (Index index = 0; index < lanes; ++index) one(index);
  }

 private:
  // The calling thread works too and waits only for lanes that have been begun, so a pool
  // whose threads are all busy cannot deadlock it.
  void share(Index lanes, Index threads, const std::function<void(Index)>& one) {
    struct Progress {
      std::atomic<Index> next{0};
      std::atomic<bool> out_of_memory{false};
      std::mutex mutex;
      std::condition_variable changed;
      Index done = 0;
    };
    auto progress = std::make_shared<Progress>();
    const Index step = std::max<Index>(1, lanes / (16 * threads));
    auto worker = [progress, lanes, step, one = &one] {
      Index done = 0;
      for (Index begin; (begin = progress->next.fetch_add(step)) < lanes;)
        for (Index index = begin; index < std::min(begin + step, lanes); ++index, ++done) {
          try {
            (*one)(index);
          } catch (const std::bad_alloc&) {
            progress->out_of_memory = true;
          }
        }
      std::lock_guard<std::mutex> lock(progress->mutex);
      progress->done += done;
      progress->changed.notify_one();
    };
    for (Index i = 1; i < threads; ++i) pool_.Schedule(decltype(worker)(worker));
    worker();
    std::unique_lock<std::mutex> lock(progress->mutex);
    progress->changed.wait(lock, [&] { return progress->done == lanes; });
    if (progress->out_of_memory) throw std::bad_alloc();
  }

  ffi::DataType type() const { return first.buffer_.element_type(); }

  ffi::AnyBuffer fetch_result() {
    auto buffer = results_.get<ffi::AnyBuffer>(next_result_++);
    if (!buffer.has_value()) throw std::invalid_argument("jaxssm kernel: too few results");
    return **buffer;
  }

  Operand checked(Operand operand, ffi::DataType type, bool may_broadcast) const {
    if (operand.buffer_.element_type() != type) operand.fail("has the wrong type");
    if (operand.batch_rank_ != first.batch_rank_) operand.fail("has the wrong number of axes");
    for (size_t axis = 0; axis < first.batch_rank_; ++axis) {
      const Index size = operand.buffer_.dimensions()[axis];
      if (size != first.buffer_.dimensions()[axis] && !(may_broadcast && size == 1))
        operand.fail("has the wrong batch shape");
    }
    return operand;
  }

  ffi::RemainingArgs args_;
  ffi::RemainingRets results_;
  ffi::ThreadPool pool_;
  size_t next_arg_ = 0, next_result_ = 0;

 public:
  const Operand first;
};

template <class F>
ffi::Error guarded(F body) {
  try {
    body();
    return ffi::Error::Success();
  } catch (const std::invalid_argument& error) {
    return ffi::Error::InvalidArgument(error.what());
  } catch (const std::bad_alloc&) {
    return ffi::Error(ffi::ErrorCode::kResourceExhausted, "jaxssm kernel: out of memory");
  }
}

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

// Exports `function(args, results, pool, option)` under the C name `symbol`.
#define JAXSSM_HANDLER(symbol, function)                                               \
  extern "C" __attribute__((visibility("default"))) XLA_FFI_Error* symbol(             \
      XLA_FFI_CallFrame* frame) {                                                      \
    namespace ffi = xla::ffi;                                                          \
    static auto* handler =                                                             \
        ffi::Ffi::Bind()                                                               \
            .RemainingArgs()                                                           \
            .RemainingRets()                                                           \
            .Ctx<ffi::ThreadPool>()                                                    \
            .Attr<int32_t>("option")                                                   \
            .To([](ffi::RemainingArgs args, ffi::RemainingRets results,                \
                   ffi::ThreadPool pool, int32_t option) {                             \
              return jaxssm::guarded([&] { function(args, results, pool, option); });  \
            })                                                                         \
            .release();                                                                \
    return handler->Call(frame);                                                       \
  }
