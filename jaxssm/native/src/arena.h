// Working memory for one call: a bump allocator whose pages are reused by the next call on
// the same thread, because fresh pages cost more than the filter that writes to them.
#pragma once

#include <algorithm>
#include <cstring>
#include <new>
#include <vector>

#include "simd.h"

namespace jaxssm {

class Arena {
 public:
  Arena() : chunks_(pool().chunks) {}
  Arena(const Arena&) = delete;
  JAXSSM_NOINLINE ~Arena() {
    size_t kept = 0, bytes = 0;
    while (kept < chunks_.size() && (bytes += chunks_[kept].size) <= kKeptBytes) ++kept;
    for (size_t i = kept; i < chunks_.size(); ++i) release(chunks_[i]);
    chunks_.resize(kept);
  }

  template <class T = double>
  JAXSSM_INLINE T* take(Index count) {
    const size_t bytes = (count * sizeof(T) + 31) / 32 * 32;
    if (bytes > static_cast<size_t>(end_ - next_)) grow(bytes);
    T* taken = reinterpret_cast<T*>(next_);
    next_ += bytes;
    return taken;
  }

  template <class T = double>
  JAXSSM_NOINLINE T* zeros(Index count) {
    T* taken = take<T>(count);
    if (count) std::memset(static_cast<void*>(taken), 0, count * sizeof(T));
    return taken;
  }

 private:
#ifdef __SANITIZE_ADDRESS__
  // One allocation for each request, so that the sanitizer sees every bound.
  static constexpr size_t kChunkBytes = 0, kKeptBytes = 0;
#else
  static constexpr size_t kChunkBytes = 1 << 20, kKeptBytes = 32 << 20;
#endif
  struct Chunk {
    char* data;
    size_t size;
  };
  struct Pool {
    std::vector<Chunk> chunks;
    ~Pool() { std::for_each(chunks.begin(), chunks.end(), release); }
  };

  static Pool& pool() {
    thread_local Pool pool;
    return pool;
  }
  static void release(Chunk chunk) { ::operator delete(chunk.data, std::align_val_t(64)); }

  JAXSSM_NOINLINE void grow(size_t bytes) {
    while (used_ < chunks_.size() && chunks_[used_].size < bytes) ++used_;
    if (used_ == chunks_.size()) {
      const size_t size = std::max(bytes, kChunkBytes);
      chunks_.push_back({static_cast<char*>(::operator new(size, std::align_val_t(64))), size});
    }
    next_ = chunks_[used_].data;
    end_ = next_ + chunks_[used_++].size;
  }

  std::vector<Chunk>& chunks_;
  size_t used_ = 0;
  char *next_ = nullptr, *end_ = nullptr;
};

}  // namespace jaxssm
