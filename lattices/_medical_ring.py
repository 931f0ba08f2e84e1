"""A synchrotron for ion therapy, with the layout of CERN's PIMMS."""

import numpy as np
import xtrack as xt

from xmcmillan.ring.refinement import refined

HALF, BEND, QUADRUPOLE, SEXTUPOLE = 37.62, 1.661, 0.35, 0.2  # lengths [m]
# The ring is two equal halves of four triplets, with a bend in each gap of a triplet. For each:
# the centre [m] of its first quadrupole, the steps on to the other four magnets, and the families
# of its outer quadrupoles.
_TRIPLETS = (
    (2.3875, (1.425, 1.48, 1.755, 1.28), "qf1"),
    (10.6775, (1.455, 2.13, 1.655, 1.28), "qf2"),
    (20.2475, (1.455, 1.48, 2.305, 1.28), "qf2"),
    (29.1175, (1.455, 1.58, 1.655, 1.25), "qf1"),
)
_CHROMATIC = {"sd": 10.29, "sf": 24.045}  # in each half
_SINGLE = {"rf": 0.001, "kicker": 9.30875, "core": 18.7225, "sr1": 35.6575, "sr2": 39.4075}
_SEPTUM = 73.25225
# Matched to tunes of 1.66 and 1.72, chromaticities of -1, and no dispersion at sr1.
_KNOBS = {
    "k1_qf1": 0.3112753,
    "k1_qf2": 0.5241810,
    "k1_qd": -0.5233257,
    "k2_sf": -0.4475,
    "k2_sd": -0.0224,
    "k2_sr1": 8.0,
    "k2_sr2": 0.0,
    "k1l_ramp": 0.0,
    "v_core": 0.0,
    "v_rf": 0.0,
}


def medical_ring(energy: float = 120e6) -> xt.Line:
    """A 75.24 m synchrotron for carbon ions, set for third-integer extraction at Qx = 1.66.

    Each call gives a new line with converged magnet models, for fully stripped carbon-12 of this
    kinetic `energy` per nucleon [eV]. The marker ``septum`` is the entrance of the electrostatic
    septum, whose foil is at x = -35 mm, and ``kicker`` is the place for
    `extraction.install_knock_out`. The knobs are in docs/lattices.md.

    The layout is that of the Proton-Ion Medical Machine Study (L. Badano et al., CERN 2000-006),
    with the dimensions of xtrack's model of it. The strengths are our own.
    """
    if not 0 < energy < np.inf:
        raise ValueError(f"energy is the kinetic energy per nucleon in eV, and not {energy}.")
    env = xt.Environment()
    env.vars.update(_KNOBS)
    face = {"edge_entry_angle": np.pi / 16, "edge_exit_angle": np.pi / 16}
    env.new("bend", xt.Bend, length=BEND, angle=np.pi / 8, **face)
    for name in ("qf1", "qf2", "qd"):
        env.new(name, xt.Quadrupole, length=QUADRUPOLE, k1=f"k1_{name}")
    for name in ("sf", "sd", "sr1", "sr2"):
        env.new(name, xt.Sextupole, length=SEXTUPOLE, k2=f"k2_{name}")
    env.new("q_ramp", xt.Multipole, knl=[0, "k1l_ramp"])
    env.new("rf", xt.Cavity, voltage="v_rf", harmonic=1)
    env.new("core", xt.Cavity, voltage="v_core", phase=np.pi / 2)
    env.new("kicker", xt.Marker)
    env.new("septum", xt.Marker)

    half = list(_CHROMATIC.items())
    for first, steps, outer in _TRIPLETS:
        centres = first + np.cumsum([0, *steps])
        half += zip((outer, "bend", "qd", "bend", outer), centres, strict=True)
    places = [*half, *((name, s + HALF) for name, s in half), *_SINGLE.items()]
    places += [("q_ramp", 0.3), ("septum", _SEPTUM)]
    components = [env.place(name, at=float(s)) for name, s in sorted(places, key=lambda p: p[1])]
    line = env.new_line(components=components, length=2 * HALF)
    line.set_particle_ref("carbon-12", kinetic_energy0=12 * energy)
    return refined(line)
