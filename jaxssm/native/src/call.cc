// The parts of call.h that talk to XLA: its threads, its errors and its version check.
#include "call.h"

#include <atomic>
#include <condition_variable>
#include <mutex>

namespace jaxssm {
namespace {

// Lives until the last thread that was asked to help has looked at it.
struct Progress {
  Index lanes, step;
  void (*one)(void*, Index);
  void* context;
  std::atomic<Index> users, next{0};
  std::atomic<bool> out_of_memory{false};
  std::mutex mutex;
  std::condition_variable changed;
  Index done = 0;

  void work() {
    Index count = 0;
    for (Index begin; (begin = next.fetch_add(step)) < lanes;)
      for (Index index = begin; index < std::min(begin + step, lanes); ++index, ++count) {
        try {
          one(context, index);
        } catch (const std::bad_alloc&) {
          out_of_memory = true;
        }
      }
    std::lock_guard<std::mutex> lock(mutex);
    done += count;
    changed.notify_one();
  }

  void leave() {
    if (--users == 0) delete this;
  }
};

bool failed(Frame* frame, XLA_FFI_Error* error) {
  XLA_FFI_Error_Destroy_Args args{XLA_FFI_Error_Destroy_Args_STRUCT_SIZE, nullptr, error};
  if (error) frame->api->XLA_FFI_Error_Destroy(&args);
  return error;
}

Index thread_count(Frame* frame) {
  int64_t count = 1;
  XLA_FFI_ThreadPool_NumThreads_Args args{XLA_FFI_ThreadPool_NumThreads_Args_STRUCT_SIZE, nullptr,
                                          frame->ctx, &count};
  return failed(frame, frame->api->XLA_FFI_ThreadPool_NumThreads(&args)) ? 1 : count;
}

XLA_FFI_Error* make_error(Frame* frame, XLA_FFI_Error_Code code, const char* message) {
  XLA_FFI_Error_Create_Args args{XLA_FFI_Error_Create_Args_STRUCT_SIZE, nullptr, message, code};
  return frame->api->XLA_FFI_Error_Create(&args);
}

int option(Frame* frame) {
  const XLA_FFI_Attrs& attrs = frame->attrs;
  if (attrs.size == 1 && attrs.types[0] == XLA_FFI_AttrType_SCALAR) {
    const auto* scalar = static_cast<const XLA_FFI_Scalar*>(attrs.attrs[0]);
    if (scalar->dtype == XLA_FFI_DataType_S32) return *static_cast<const int32_t*>(scalar->value);
  }
  refuse("the option", "is not one int32");
}

}  // namespace

// The calling thread works too and waits only for lanes that have been begun, so a pool whose
// threads are all busy cannot deadlock it.
void for_each_lane(Frame* frame, Index lanes, void (*one)(void*, Index), void* context) {
  const Index threads = frame && lanes > 1 ? std::min(thread_count(frame), lanes) : 1;
  if (threads <= 1) {
    for (Index index = 0; index < lanes; ++index) one(context, index);
    return;
  }
  auto* progress =
      new Progress{lanes, std::max<Index>(1, lanes / (16 * threads)), one, context, threads};
  auto help = [](void* data) {
    static_cast<Progress*>(data)->work();
    static_cast<Progress*>(data)->leave();
  };
  XLA_FFI_ThreadPool_Schedule_Args args{XLA_FFI_ThreadPool_Schedule_Args_STRUCT_SIZE, nullptr,
                                        frame->ctx, help, progress};
  for (Index i = 1; i < threads; ++i)
    if (failed(frame, frame->api->XLA_FFI_ThreadPool_Schedule(&args))) progress->leave();
  progress->work();
  {
    std::unique_lock<std::mutex> lock(progress->mutex);
    progress->changed.wait(lock, [&] { return progress->done == lanes; });
  }
  const bool out_of_memory = progress->out_of_memory;
  progress->leave();
  if (out_of_memory) throw std::bad_alloc();
}

XLA_FFI_Error* handle(Frame* frame, void (*entry)(Frame*, int)) {
  if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
    auto* metadata =
        reinterpret_cast<XLA_FFI_Metadata_Extension*>(frame->extension_start)->metadata;
    metadata->api_version = {XLA_FFI_Api_Version_STRUCT_SIZE, nullptr, XLA_FFI_API_MAJOR,
                             XLA_FFI_API_MINOR};
    metadata->traits = 0;
    metadata->state_type_id = XLA_FFI_UNKNOWN_TYPE_ID;
    return nullptr;
  }
  try {
    entry(frame, option(frame));
    return nullptr;
  } catch (const BadCall& error) {
    return make_error(frame, XLA_FFI_Error_Code_INVALID_ARGUMENT, error.message);
  } catch (const std::bad_alloc&) {
    return make_error(frame, XLA_FFI_Error_Code_RESOURCE_EXHAUSTED, "jaxssm kernel: out of memory");
  }
}

}  // namespace jaxssm
