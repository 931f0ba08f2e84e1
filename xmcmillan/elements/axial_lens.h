#ifndef XMCMILLAN_AXIAL_LENS_H
#define XMCMILLAN_AXIAL_LENS_H

#include "xtrack/headers/track.h"

GPUFUN void AxialMcMillanLens_track_local_particle(AxialMcMillanLensData el, LocalParticle* part0) {
    double const sign = LocalParticle_check_track_flag(part0, XS_FLAG_BACKTRACK) ? -1. : 1.;
    double const k1l = sign * AxialMcMillanLensData_get_k1l(el);
    double const radius = AxialMcMillanLensData_get_radius(el);
    double const curvature = 1 / (radius * radius);

    START_PER_PARTICLE_BLOCK(part0, part);
        xt_float_or_tpsa const x = LocalParticle_get_x(part);
        xt_float_or_tpsa const y = LocalParticle_get_y(part);
        xt_float_or_tpsa const gradient =
            -k1l * LocalParticle_get_chi(part) / (1. + curvature * (x * x + y * y));
        LocalParticle_add_to_px(part, gradient * x);
        LocalParticle_add_to_py(part, gradient * y);
    END_PER_PARTICLE_BLOCK;
}

#endif
