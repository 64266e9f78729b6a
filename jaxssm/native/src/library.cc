// What the loader asks before it registers any kernel.
#define JAXSSM_EXPORT extern "C" __attribute__((visibility("default")))
#define JAXSSM_QUOTE(text) #text
#define JAXSSM_STRING(macro) JAXSSM_QUOTE(macro)

// A digest of the sources that this library was built from.
JAXSSM_EXPORT const char* jaxssm_digest() { return JAXSSM_STRING(JAXSSM_DIGEST); }

JAXSSM_EXPORT int jaxssm_has_avx2() {
#ifdef __x86_64__
  return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
#else
  return 0;
#endif
}
