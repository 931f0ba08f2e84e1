// Blocks of particles side by side, for a CPU's vector units. Elsewhere a block is one particle.
// No particle's result may depend on its neighbours, or on its place in the block.
#ifndef XMCMILLAN_LANES_H
#define XMCMILLAN_LANES_H

#include "xtrack/headers/track.h"

#define XM_OUTSIDE_MAP -702

#if defined(XO_CONTEXT_CPU) && defined(__GNUC__) && !defined(XTRACK_TPSA_TRACK)
    #define XM_BLOCKS
    #define XM_LANES 32
    #define XM_INLINE static inline __attribute__((always_inline))
    #define XM_ALIGNED __attribute__((aligned(64)))
    #define XM_SELECT(part, i) (part)->ipart = (i)
#else
    #define XM_LANES 1
    #define XM_INLINE GPUFUN
    #define XM_ALIGNED
    #define XM_SELECT(part, i)
#endif
#define XM_EACH for (int l = 0; l < XM_LANES; l++)
#define XM_COUNT(first, end) ((end) - (first) < XM_LANES ? (end) - (first) : XM_LANES)

// One field of the `count` particles from `first` on. Spare lanes repeat the first.
#define XM_READ(row, field) \
    if (count == XM_LANES) \
        XM_EACH { XM_SELECT(part, first + l); row[l] = LocalParticle_get_##field(part); } \
    else XM_EACH { \
        XM_SELECT(part, first + (l < count ? l : 0)); row[l] = LocalParticle_get_##field(part); \
    }
#define XM_WRITE(change, value) \
    XM_EACH { XM_SELECT(part, first + l); LocalParticle_##change(part, value); }

XM_INLINE int XmLanes_all(double const* flags) {
    int64_t missing = 0;
    XM_EACH missing += flags[l] == 0;
    return !missing;
}

// Whether the block is full of living particles.
XM_INLINE int XmLanes_live(LocalParticle* part, int64_t const first, int const count) {
    int64_t lost = 0;
    if (count < XM_LANES) return 0;
    XM_EACH { XM_SELECT(part, first + l); lost += LocalParticle_get_state(part) <= 0; }
    return !lost;
}

#ifdef XM_BLOCKS
    #ifdef __clang__
        #define XM_FUSED
    #else
        #define XM_FUSED optimize("fp-contract=fast"),
    #endif
    #define XM_AVX2 target("avx2,fma")
    #define XM_AVX512 target("avx512f,avx512dq,fma")
    #ifdef XO_CONTEXT_CPU_OPENMP
        #define XM_PARTICLES *part0, part0->ipart, part0->endpart
    #else
        #define XM_PARTICLES *part0, 0, LocalParticle_get__num_active_particles(part0)
    #endif
    // Chosen here and not by the compiler, since unlike machines may share one cached kernel.
    #ifdef __x86_64__
        #define XM_DISPATCH(name, widest) \
            if (widest >= 512 && __builtin_cpu_supports("avx512dq")) name##_avx512(el, XM_PARTICLES); \
            else if (widest >= 256 && __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma")) \
                name##_avx2(el, XM_PARTICLES); \
            else name##_anywhere(el, XM_PARTICLES)
    #else
        #define XM_DISPATCH(name, widest) name##_anywhere(el, XM_PARTICLES)
    #endif
#endif

#endif
