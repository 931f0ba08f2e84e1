// xtrack's radiation and spin precession, called as its own solenoid calls them.
#ifndef XMCMILLAN_RADIATION_H
#define XMCMILLAN_RADIATION_H

#if !defined(XTRACK_TPSA_TRACK) && !defined(XTRACK_MULTIPOLE_NO_SYNRAD)
#define XM_RADIATION
#include "xtrack/beam_elements/elements_src/track_magnet_radiation.h"

GPUFUN int Xm_has_spin(LocalParticle* part) {
    return LocalParticle_get_spin_x(part) != 0 || LocalParticle_get_spin_y(part) != 0
        || LocalParticle_get_spin_z(part) != 0;
}

// Along a path [m] in a straight frame, in the field B [T].
GPUFUN void Xm_turn_spin(LocalParticle* part, double Bx, double By, double Bz, double path) {
    magnet_spin(part, Bx, By, Bz, 0., path, path);
}

// px and py are the kinetic momenta.
GPUFUN void Xm_radiate(
    LocalParticle* part, double Bx, double By, double Bz, double path, double px, double py,
    int64_t flag
) {
    double lost[3];
    double const across = compute_b_perp_mod(px, py, LocalParticle_get_delta(part), Bx, By, Bz);
    magnet_radiation(part, across, path, path, flag, NULL, lost, lost + 1, lost + 2);
}
#endif

#endif
