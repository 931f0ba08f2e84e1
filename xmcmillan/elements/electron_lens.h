// The thick electron lens; electron_lens.py has its Hamiltonian.
#ifndef XMCMILLAN_ELECTRON_LENS_H
#define XMCMILLAN_ELECTRON_LENS_H

#include "xtrack/headers/track.h"

#define XM_OHMS (2e-7 * C_LIGHT)  // 1 / (2 pi eps0 c)
#define XM_VALUE(series) xt_float_or_tpsa_const_part(series)
#define XM_STEP_ERROR 3e-3  // measured: the most error of one step over its sweep^6
#define XM_MOST_STEPS 1e4   // so that a particle on its way out cannot hold up the others

typedef struct {
    double length, current, ks, tolerance;
    double beta_e, direction;  // +1 for electrons that run against the beam
    double radius2, cut2;      // squares; no cut is an infinite one
    int64_t num_steps, radiation_flag;
} XmElectronLens;

// V'(r) / r: the share of the current that flows inside r, over r^2.
GPUFUN xt_float_or_tpsa XmElectronLens_gradient(XmElectronLens const* lens, xt_float_or_tpsa_arg r2) {
    if (XM_VALUE(r2) > lens->cut2) return 1. / r2;
    return (1 + lens->radius2 / lens->cut2) / (lens->radius2 + r2);
}

// V(r), from zero on the axis.
GPUFUN xt_float_or_tpsa XmElectronLens_potential(XmElectronLens const* lens, xt_float_or_tpsa_arg r2) {
    double const weight = (1 + lens->radius2 / lens->cut2) / 2;
    if (XM_VALUE(r2) > lens->cut2)
        return weight * log(1 + lens->cut2 / lens->radius2) + log(r2 / lens->cut2) / 2.;
    return weight * log(1. + r2 / lens->radius2);
}

// The electric force's share of the Hamiltonian is this times V / beta.
GPUFUN double XmElectronLens_strength(XmElectronLens const* lens, LocalParticle* part) {
    double const charge = LocalParticle_get_chi(part) * LocalParticle_get_q0(part);
    return charge * XM_OHMS * lens->current / (lens->beta_e * LocalParticle_get_p0c(part));
}

// The error of a step grows with the angle through which the force can turn on the way. We bound
// that by the two constants of the motion, so a particle takes the same steps on its way back.
GPUFUN int64_t XmElectronLens_steps(
    XmElectronLens const* lens, LocalParticle* part, double const least_per_radian
) {
    if (lens->current == 0) return 1;
    if (lens->num_steps > 0) return lens->num_steps;
    double const x = XM_VALUE(LocalParticle_get_x(part)), y = XM_VALUE(LocalParticle_get_y(part));
    double const rpp = XM_VALUE(LocalParticle_get_rpp(part)), r2 = x * x + y * y;
    double const xp = rpp * XM_VALUE(LocalParticle_get_px(part));
    double const yp = rpp * XM_VALUE(LocalParticle_get_py(part));
    double const beta = LocalParticle_get_beta0(part) * XM_VALUE(LocalParticle_get_rvv(part));
    double const focusing =
        rpp * XmElectronLens_strength(lens, part) * (1 / beta + lens->direction * lens->beta_e);
    double const larmor2 = POW2(rpp * LocalParticle_get_chi(part) * lens->ks / 2);
    double const k1 = fabs(focusing * XM_VALUE(XmElectronLens_gradient(lens, 0.)));

    // The squares of the slope on passing the axis, in Larmor's frame, and of the least distance.
    double const potential = focusing * XM_VALUE(XmElectronLens_potential(lens, r2));
    double const core2 = fmin(lens->radius2, lens->cut2);
    double const slope2 = fabs(xp * xp + yp * yp + larmor2 * r2 + 2 * potential) + k1 * core2;
    double const nearest2 = POW2(x * yp - y * xp) / slope2;
    double const length = fabs(lens->length);
    double const sweep = length * sqrt(slope2 / (core2 + nearest2) + k1 + larmor2);
    // Only the part of a long sweep that crosses the electrons' core adds to the error. That happens
    // once in each oscillation, and no step may jump the core.
    double const in_core = fmin((1 + length * sqrt(k1 + larmor2)) / sweep, 1.);
    double const per_radian = pow(XM_STEP_ERROR * in_core / lens->tolerance, 1. / 6);
    double steps = ceil(sweep * fmax(per_radian, least_per_radian));

    // The force has a kink at the cut, across which the order is only two.
    double const reach = length * sqrt(slope2 + 2 * fabs(potential));
    if (fabs(sqrt(r2) - sqrt(lens->cut2)) < reach) steps *= 8;
    return (int64_t) fmin(fmax(steps, 1.), XM_MOST_STEPS);
}

// The exact helix in the solenoid. It leaves s to the caller.
GPUFUN void XmElectronLens_helix(LocalParticle* part, double const larmor, double const ds) {
    xt_float_or_tpsa const x = LocalParticle_get_x(part), px = LocalParticle_get_px(part);
    xt_float_or_tpsa const y = LocalParticle_get_y(part), py = LocalParticle_get_py(part);
    xt_float_or_tpsa const p = 1. + LocalParticle_get_delta(part);
    xt_float_or_tpsa const kin_x = px + larmor * y, kin_y = py - larmor * x;
    xt_float_or_tpsa const time = ds / sqrt(p * p - kin_x * kin_x - kin_y * kin_y);
    LocalParticle_add_to_zeta(part, ds - time * p / LocalParticle_get_rvv(part));
    if (fabs(larmor) < 1e-100) {
        LocalParticle_add_to_x(part, time * px);
        LocalParticle_add_to_y(part, time * py);
        return;
    }
    // The chord of the circle. The canonical momentum turns half as far as the kinetic one.
    xt_float_or_tpsa const c = cos(larmor * time), s = sin(larmor * time);
    xt_float_or_tpsa const turn_x = s * (c * kin_x + s * kin_y), turn_y = s * (c * kin_y - s * kin_x);
    LocalParticle_add_to_x(part, turn_x / larmor);
    LocalParticle_add_to_y(part, turn_y / larmor);
    LocalParticle_add_to_px(part, turn_y);
    LocalParticle_add_to_py(part, -1. * turn_x);
}

// One step of sixth order: the method S10 of Blanes and Moan, J. Comput. Appl. Math. 142 (2002).
GPUFUN void XmElectronLens_step(XmElectronLens const* lens, LocalParticle* part, double const ds) {
    double const larmor = LocalParticle_get_chi(part) * lens->ks / 2;
    if (lens->current == 0) {
        XmElectronLens_helix(part, larmor, ds);
        return;
    }
    double a[6] = {0.0502627644003922, 0.413514300428344, 0.0450798897943977,
                   -0.188054853819569, 0.541960678450780};
    double b[5] = {0.148816447901042, -0.132385865767784, 0.067307604692185, 0.432666402578175};
    a[5] = 1 - 2 * (a[0] + a[1] + a[2] + a[3] + a[4]);
    b[4] = 0.5 - (b[0] + b[1] + b[2] + b[3]);

    double const strength = ds * XmElectronLens_strength(lens, part);
    double const beta0 = LocalParticle_get_beta0(part);
    xt_float_or_tpsa const slowness = 1. / (beta0 * LocalParticle_get_rvv(part));
    xt_float_or_tpsa const kick = -strength * (slowness + lens->direction * lens->beta_e);
    // The kick depends on the velocity, so its Hamiltonian moves zeta as well.
    xt_float_or_tpsa const delay =
        strength * beta0 * (1. - slowness * slowness) * LocalParticle_get_rpp(part);

    for (int i = 0; i < 10; i++) {
        XmElectronLens_helix(part, larmor, ds * a[i <= 5 ? i : 10 - i]);
        double const weight = b[i < 5 ? i : 9 - i];
        xt_float_or_tpsa const x = LocalParticle_get_x(part), y = LocalParticle_get_y(part);
        xt_float_or_tpsa const r2 = x * x + y * y;
        xt_float_or_tpsa const gradient = weight * XmElectronLens_gradient(lens, r2);
        LocalParticle_add_to_px(part, kick * gradient * x);
        LocalParticle_add_to_py(part, kick * gradient * y);
        LocalParticle_add_to_zeta(part, weight * delay * XmElectronLens_potential(lens, r2));
    }
    XmElectronLens_helix(part, larmor, ds * a[0]);
}

#ifdef XM_RADIATION
// Turn the spin and radiate over `path`, in the fields where the particle is. The electric field
// enters as the magnetic one that turns the spin, or bends the path, as much. The radiation takes
// the direction of flight as turned by (`turn_x`, `turn_y`).
GPUFUN void XmElectronLens_spin_and_radiate(
    XmElectronLens const* lens, LocalParticle* part, double path, double turn_x, double turn_y
) {
    double const x = LocalParticle_get_x(part), y = LocalParticle_get_y(part);
    double const larmor = LocalParticle_get_chi(part) * lens->ks / 2;
    LocalParticle_set_ax(part, -larmor * y);
    LocalParticle_set_ay(part, larmor * x);

    double const beta0 = LocalParticle_get_beta0(part), beta = beta0 * LocalParticle_get_rvv(part);
    double const gamma = LocalParticle_get_gamma0(part) * (1 + beta0 * LocalParticle_get_ptau(part));
    double const anomaly = gamma * LocalParticle_get_anomalous_magnetic_moment(part);
    double const Bz = lens->ks * LocalParticle_get_p0c(part) / (C_LIGHT * LocalParticle_get_q0(part));
    double const wire = XM_OHMS * lens->current / C_LIGHT * XmElectronLens_gradient(lens, x * x + y * y);

    double const thomas = (anomaly + gamma / (gamma + 1)) / (1 + anomaly);
    double B = wire * (lens->direction + thomas * beta / lens->beta_e);
    Xm_turn_spin(part, -B * y, B * x, Bz, path);
    if (lens->radiation_flag && LocalParticle_get_state(part) > 0) {
        B = wire * (lens->direction + 1 / (beta * lens->beta_e));
        Xm_radiate(
            part, -B * y, B * x, Bz, path, LocalParticle_get_px(part) + larmor * y + turn_x,
            LocalParticle_get_py(part) - larmor * x + turn_y, lens->radiation_flag);
    }
}

// Without current, as xtrack's solenoid does it: all at the exit, with the mean direction of flight.
GPUFUN void XmElectronLens_radiating_solenoid(XmElectronLens const* lens, LocalParticle* part) {
    double const larmor = LocalParticle_get_chi(part) * lens->ks / 2;
    double const x = LocalParticle_get_x(part), y = LocalParticle_get_y(part);
    double const zeta = LocalParticle_get_zeta(part);
    XmElectronLens_helix(part, larmor, lens->length);
    double const path = LocalParticle_get_rvv(part) * (lens->length + zeta - LocalParticle_get_zeta(part));
    XmElectronLens_spin_and_radiate(
        lens, part, path, larmor * (y - LocalParticle_get_y(part)), larmor * (LocalParticle_get_x(part) - x));
}

// Half before each step and half after it. That is of second order only, and so needs short steps.
GPUFUN void XmElectronLens_radiating_steps(XmElectronLens const* lens, LocalParticle* part) {
    int64_t const steps = XmElectronLens_steps(lens, part, 40.);
    double const ds = lens->length / steps;
    for (int64_t i = 0; i <= steps && LocalParticle_get_state(part) > 0; i++) {
        if (i > 0) XmElectronLens_step(lens, part, ds);
        double const larmor = LocalParticle_get_chi(part) * lens->ks / 2;
        double const kin_x = LocalParticle_get_px(part) + larmor * LocalParticle_get_y(part);
        double const kin_y = LocalParticle_get_py(part) - larmor * LocalParticle_get_x(part);
        double const sine2 = (kin_x * kin_x + kin_y * kin_y) * POW2(LocalParticle_get_rpp(part));
        double const path = (i == 0 || i == steps ? ds / 2 : ds) / sqrt(1 - sine2);
        XmElectronLens_spin_and_radiate(lens, part, path, 0., 0.);
    }
}
#endif

GPUFUN void XmElectronLens_cross(XmElectronLens const* lens, LocalParticle* part) {
#ifdef XM_RADIATION
    if (lens->length > 0 && (lens->radiation_flag || Xm_has_spin(part))) {
        if (lens->current == 0) XmElectronLens_radiating_solenoid(lens, part);
        else XmElectronLens_radiating_steps(lens, part);
        return;
    }
#endif
    int64_t const steps = XmElectronLens_steps(lens, part, 2.);
    for (int64_t i = 0; i < steps; i++) XmElectronLens_step(lens, part, lens->length / steps);
}

// Through this share of the lens's length.
GPUFUN void XmElectronLens_track(
    LocalParticle* part0, double const share, double const length, double const current,
    double const voltage, double const radius, double const ks, double const cut_radius,
    int64_t const co_propagating, double const tolerance, int64_t const num_steps,
    int64_t const radiation_flag
) {
    double const sign = LocalParticle_check_track_flag(part0, XS_FLAG_BACKTRACK) ? -1. : 1.;
    double const beta_e = sqrt(voltage * (voltage + 2 * ELECTRON_MASS_EV)) / (voltage + ELECTRON_MASS_EV);
    XmElectronLens const lens = {
        sign * share * length, current, ks, tolerance, beta_e, co_propagating ? -1. : 1.,
        radius * radius, cut_radius > 0 ? cut_radius * cut_radius : 1e300,
        (int64_t) ceil(share * num_steps), radiation_flag};

    START_PER_PARTICLE_BLOCK(part0, part);
        XmElectronLens_cross(&lens, part);
        LocalParticle_add_to_s(part, lens.length);
        LocalParticle_set_ax(part, 0.);
        LocalParticle_set_ay(part, 0.);
    END_PER_PARTICLE_BLOCK;
}

#endif
