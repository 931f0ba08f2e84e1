// The kick of the McMillan lenses; lenses.py has the derivation.
#ifndef XMCMILLAN_LENSES_H
#define XMCMILLAN_LENSES_H

#include "xtrack/headers/track.h"

#define XM_LOST_ON_POLE -701

// px - i py falls by chi z (k1l + z (k2l / 2 + g z) / D), where D = 1 + B z + A z^2, z = x + i y.
// Without has_k3l the lens is a sextupole, whose A and g are zero.
GPUFUN void McMillan_kick(
    LocalParticle* part0, double const k1l, double const k2l, double const k3l,
    int const has_k3l, double const beta, double const tune, int const flat
) {
    double const m12 = beta * sin(2 * PI * tune);
    double const a = 2 * cos(2 * PI * tune) - m12 * k1l;
    double const b = k2l / 2;
    double const B = b == 0 ? 0 : m12 * b / (1 + a);
    double const g = has_k3l ? k3l / 6 + B * b : 0;
    double const A = g == 0 ? 0 : m12 * g / a;
    double const sign = LocalParticle_check_track_flag(part0, XS_FLAG_BACKTRACK) ? -1. : 1.;
    double const weight_y = flat ? 0. : 1.;

    START_PER_PARTICLE_BLOCK(part0, part);
        xt_float_or_tpsa const x = LocalParticle_get_x(part);
        xt_float_or_tpsa const y = weight_y * LocalParticle_get_y(part);
        xt_float_or_tpsa const z2_re = x * x - y * y;
        xt_float_or_tpsa const z2_im = 2. * x * y;
        xt_float_or_tpsa const d_re = 1. + B * x + A * z2_re;
        xt_float_or_tpsa const d_im = B * y + A * z2_im;
        xt_float_or_tpsa const d_norm = d_re * d_re + d_im * d_im;
        xt_float_or_tpsa const n_re = z2_re * (b + g * x) - z2_im * g * y;
        xt_float_or_tpsa const n_im = z2_im * (b + g * x) + z2_re * g * y;

        // Lost on the pole itself, and so near it that the kick passes 1 rad: an exact drift
        // would turn that particle into NaN.
        double const d2 = xt_float_or_tpsa_const_part(d_norm);
        double const n2 = POW2(xt_float_or_tpsa_const_part(n_re))
                        + POW2(xt_float_or_tpsa_const_part(n_im));
        if (!(d2 > 1e-18 && n2 + d2 < 1e300) || (d2 < 4e-4 && n2 > d2)) {
            LocalParticle_set_state(part, XM_LOST_ON_POLE);
        } else {
            double const strength = sign * LocalParticle_get_chi(part);
            xt_float_or_tpsa const over_norm = 1. / d_norm;
            LocalParticle_add_to_px(
                part, -strength * (k1l * x + (n_re * d_re + n_im * d_im) * over_norm));
            LocalParticle_add_to_py(
                part, strength * (k1l * y + (n_im * d_re - n_re * d_im) * over_norm));
        }
    END_PER_PARTICLE_BLOCK;
}

#endif
