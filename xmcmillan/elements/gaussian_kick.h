// The transverse kick of xfields' frozen space charge, as a sum of Gaussians. See gaussian_kick.py.
#ifndef XMCMILLAN_GAUSSIAN_KICK_H
#define XMCMILLAN_GAUSSIAN_KICK_H

#include "xtrack/headers/track.h"

// exp(-u) to 2e-10 for u >= 0, in a form that vectorises.
XM_INLINE double XmKick_decay(double const u) {
    double const z = (u + 32. - fabs(u - 32.)) * (-0.5 / 32);
    double e = 1. + z * (1. + z * (1. / 2 + z * (1. / 6 + z * (1. / 24 + z * (1. / 120 + z * (1. / 720))))));
    e *= e; e *= e; e *= e; e *= e;
    return e * e;
}

XM_INLINE void XmKick_block(
    GaussianKickData el, LocalParticle* part, int64_t const first, int const count
) {
    XM_ALIGNED double x[XM_LANES], y[XM_LANES], z[XM_LANES], chi[XM_LANES], beta0[XM_LANES];
    XM_ALIGNED double gamma0[XM_LANES], ex[XM_LANES], ey[XM_LANES], density[XM_LANES], valid[XM_LANES];
    XM_READ(x, x); XM_READ(y, y); XM_READ(z, zeta);
    XM_READ(chi, chi); XM_READ(beta0, beta0); XM_READ(gamma0, gamma0);

    GPUGLMEM double const* centre = GaussianKickData_getp1_centre(el, 0);
    GPUGLMEM double const* reach = GaussianKickData_getp1_reach(el, 0);
    GPUGLMEM double const* support = GaussianKickData_getp1_support(el, 0);
    XM_EACH {
        x[l] -= centre[0];
        y[l] -= centre[1];
        ex[l] = ey[l] = 0.;
        valid[l] = (fabs(x[l]) <= reach[0]) & (fabs(y[l]) <= reach[1]) ? 1. : 0.;
    }
    for (int64_t i = 0; i < GaussianKickData_len_nodes(el); i += 4) {
        GPUGLMEM double const* node = GaussianKickData_getp1_nodes(el, i);
        XM_EACH {
            double const e = XmKick_decay(node[0] * (x[l] * x[l]) + node[1] * (y[l] * y[l]));
            ex[l] += node[2] * e;
            ey[l] += node[3] * e;
        }
    }

    double const flatness = GaussianKickData_get_flatness(el), width = GaussianKickData_get_width(el);
    if (flatness == 0) XM_EACH density[l] = XmKick_decay(POW2((z[l] - centre[2]) * (1. / width)));
    else XM_EACH density[l] = pow(fmax(1. - flatness * POW2((z[l] - centre[2]) / width), 0.), 1. / flatness);
    XM_EACH density[l] = (z[l] > support[0]) & (z[l] < support[1]) ? density[l] : 0.;

    double const strength = GaussianKickData_get_strength(el) * POW2(LocalParticle_get_q0(part))
        / LocalParticle_get_mass0(part);
    XM_EACH {
        double const beta2 = beta0[l] * beta0[l];
        double const factor = strength * density[l] * chi[l] * (1. - beta2) / (gamma0[l] * beta2);
        ex[l] *= factor * x[l];
        ey[l] *= factor * y[l];
    }
    if (XmLanes_all(valid) && XmLanes_live(part, first, count)) {
        XM_WRITE(add_to_px, ex[l]); XM_WRITE(add_to_py, ey[l]);
        return;
    }
    for (int l = 0; l < count; l++) {
        XM_SELECT(part, first + l);
        if (LocalParticle_get_state(part) <= 0) continue;
        if (valid[l] == 0) LocalParticle_set_state(part, XM_OUTSIDE_MAP);
        LocalParticle_add_to_px(part, ex[l]);
        LocalParticle_add_to_py(part, ey[l]);
    }
}

#ifdef XM_BLOCKS
    #define XM_DEFINE_KICK(name, attributes) \
        static __attribute__((XM_FUSED attributes)) void name( \
            GaussianKickData el, LocalParticle part, int64_t const begin, int64_t const end \
        ) { \
            for (int64_t i = begin; i < end; i += XM_LANES) XmKick_block(el, &part, i, XM_COUNT(i, end)); \
        }
    XM_DEFINE_KICK(XmKick_anywhere, noinline)
    #ifdef __x86_64__
        XM_DEFINE_KICK(XmKick_avx2, XM_AVX2)
        XM_DEFINE_KICK(XmKick_avx512, XM_AVX512)
    #endif
#endif

GPUFUN void GaussianKick_track_local_particle(GaussianKickData el, LocalParticle* part0) {
#ifdef XM_BLOCKS
    XM_DISPATCH(XmKick, 512);
#else
    START_PER_PARTICLE_BLOCK(part0, part);
        XmKick_block(el, part, 0, 1);
    END_PER_PARTICLE_BLOCK;
#endif
}

#endif
