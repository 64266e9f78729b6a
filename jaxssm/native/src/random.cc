// The entry points of the random number kernels. native/random.py is the other side.
#include "random.h"

#include "call.h"

namespace jaxssm {
namespace {

// The numbers are those of `DISTRIBUTION_CODES` in native/random.py.
enum Kind { kNormal = 0, kUniform = 1, kGamma = 2 };

void random_entry(Frame* frame, int kind) {
  Call call(frame, 1);
  const Operand shapes = call.argument("shapes", 1), key = call.argument("key", 1, kU32);
  const Index count = call.first[0];
  shapes.expect({kind == kGamma ? count : 0});
  call.run(20.0 * count, [&](Lane& lane) {
    Generator generator(lane.raw<const uint32_t>(key), key[0]);
    const double* shape = lane.read(shapes);
    double* out = lane.write(call.first);
    if (kind == kNormal)
      for (Index i = 0; i < count; ++i) out[i] = generator.normal();
    else if (kind == kUniform)  // below one in float32 too
      for (Index i = 0; i < count; ++i) out[i] = std::min(generator.uniform(), 1 - call.epsilon());
    else
      for (Index i = 0; i < count; ++i) out[i] = generator.gamma(shape[i]);
    return true;
  });
}

// Each result is a new key.
void split_entry(Frame* frame, int) {
  Call call(frame, 1, kU32);
  const Operand key = call.argument("key", 1);
  std::vector<Operand> keys{call.first};
  while (keys.size() < frame->rets.size) keys.push_back(call.result("key", 1));
  for (const Operand& new_key : keys) new_key.expect({key[0]});
  call.run(20.0 * keys.size(), [&](Lane& lane) {
    Generator generator(lane.raw<const uint32_t>(key), key[0]);
    for (const Operand& new_key : keys)
      for (Index i = 0; i < key[0]; ++i) lane.raw<uint32_t>(new_key)[i] = generator.bits() >> 32;
    return true;
  });
}

}  // namespace
}  // namespace jaxssm

JAXSSM_HANDLER(jaxssm_random, jaxssm::random_entry)
JAXSSM_HANDLER(jaxssm_split, jaxssm::split_entry)
