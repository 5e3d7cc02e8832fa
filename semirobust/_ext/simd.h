/* Vector instructions chosen at run time.
 *
 * SR_DISPATCH before a static function compiles it for AVX-512, for AVX2 with FMA
 * and for the baseline; the loader picks the best one the processor has. Where the
 * toolchain cannot do that, only the baseline is built. The versions may differ in
 * the last bits, so results are bit-identical on one machine, not across machines.
 */
#ifndef SEMIROBUST_SIMD_H
#define SEMIROBUST_SIMD_H

#include <stddef.h>
#include <stdint.h> /* also defines __GLIBC__ */

#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define SR_DISPATCH \
    __attribute__((target_clones("arch=x86-64-v4", "arch=x86-64-v3", "default")))
#else
#define SR_DISPATCH
#endif

#ifdef _MSC_VER
#define SR_RESTRICT __restrict
#define SR_INLINE static __forceinline
#define SR_ON_A_LINE __declspec(align(64))
#define SR_UNROLL
#define SR_PREFETCH(address) ((void)(address))
#define SR_SIMD
#define SR_SIMD_SUM(...)
#else
#define SR_PRAGMA(text) _Pragma(#text)
#define SR_RESTRICT __restrict__
#define SR_INLINE static inline __attribute__((always_inline))
#define SR_ON_A_LINE __attribute__((aligned(64)))
#define SR_UNROLL SR_PRAGMA(GCC unroll 2)
#define SR_PREFETCH(address) __builtin_prefetch(address)
/* The next loop's iterations are independent, apart from the sums named. */
#define SR_SIMD SR_PRAGMA(omp simd)
#define SR_SIMD_SUM(...) SR_PRAGMA(omp simd reduction(+ : __VA_ARGS__))
#endif

#endif
