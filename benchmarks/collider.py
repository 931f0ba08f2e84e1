"""A proton collider of our own: four arcs, four low-beta points and 100 beam-beam kicks."""

import numpy as np
import xfields as xf
import xtrack as xt

CELLS, HALF_CELL = 48, 53.0  # in an arc; [m]
NEMITT, PROTONS, P0C = 2.5e-6, 6e10, 7e12
ENCOUNTERS, SPACING, SEPARATION = 12, 1.875, 9.5  # long-range ones on each side; [m]; [sigmas]
# From the collision point outwards: the drift before each quadrupole [m], its length, and k1.
# They take beta = 0.55 m there to a cell of 90 degrees.
INSERTION = [
    (23.0, 6.4, 1.0111206e-2),
    (2.7, 11.0, -8.826175e-3),
    (2.9, 6.4, 8.351590e-3),
    (110.0, 3.4, -2.899195e-3),
    (25.0, 4.8, 1.194461e-3),
    (30.0, 4.8, -1.423238e-3),
    (30.0, 4.8, 5.055349e-3),
    (30.0, 4.8, -1.144616e-3),
]


def half_insertion(env, side):
    """Its elements' names from the collision point outwards, up to the middle of an arc's QF."""
    names = []
    for i, (drift, length, k1) in enumerate(INSERTION):
        names.append(env.new(f"{side}_d{i}", xt.Drift, length=drift))
        names.append(env.new(f"{side}_q{i}", xt.Quadrupole, length=length, k1=k1))
        if i < 3:  # the triplet's dodecapole: one unit at 17 mm
            b6 = 120 * 1e-4 * k1 * length / 0.017**4
            names.append(env.new(f"{side}_b6_{i}", xt.Multipole, knl=[0, 0, 0, 0, 0, b6]))
    return [*names, env.new(f"{side}_end", xt.Drift, length=40.0)]


def cell(env, tag):
    """From the middle of a QF to that of the next."""
    names, angle = [env.new(f"qf_a{tag}", xt.Quadrupole, length=1.55, k1="kf")], np.pi / 12 / CELLS
    for half, sextupole in (("f", "ksf"), ("d", "ksd")):
        names.append(env.new(f"s{half}{tag}", xt.Sextupole, length=0.4, k2=sextupole))
        for i in range(3):
            names.append(env.new(f"d{half}{i}{tag}", xt.Drift, length=(HALF_CELL - 46.4) / 3))
            names.append(env.new(f"b{half}{i}{tag}", xt.Bend, length=14.3, angle=angle))
        if half == "f":
            names.append(env.new(f"qd{tag}", xt.Quadrupole, length=3.1, k1="kd"))
    return [*names, env.new(f"qf_b{tag}", xt.Quadrupole, length=1.55, k1="kf")]


def optics():
    env = xt.Environment()
    env.set_particle_ref("proton", p0c=P0C)
    env.vars.update(dict(kf=8.84e-3, kd=-8.84e-3, ksf=0.07, ksd=-0.12))
    names = []
    for n in range(4):
        arc = [name for i in range(CELLS) for name in cell(env, f"_{n}_{i}")]
        names += [env.new(f"ip{n}", xt.Marker), *half_insertion(env, f"r{n}"), *arc]
        names += half_insertion(env, f"l{n}")[::-1]
    line = env.new_line(components=names)
    for knobs, targets in (
        (xt.VaryList(["kf", "kd"], step=1e-9), xt.TargetSet(qx=54.31, qy=52.32, tol=1e-5)),
        (xt.VaryList(["ksf", "ksd"], step=1e-4), xt.TargetSet(dqx=2.0, dqy=2.0, tol=0.05)),
    ):
        line.match(method="4d", vary=knobs, targets=targets, verbose=False)
    return line


def collider():
    """The beams cross horizontally at two points, and vertically at the others."""
    line = optics()
    tw, emittance = line.twiss4d(), NEMITT / line.particle_ref.gamma0[0]
    places, kicks = [], line.env.elements
    for n in range(4):
        betas, plane = np.array([tw["betx", f"ip{n}"], tw["bety", f"ip{n}"]]), "xy"[n % 2]
        angle = SEPARATION * np.sqrt(emittance / betas[n % 2])
        for i in range(-ENCOUNTERS, ENCOUNTERS + 1):
            s = i * SPACING
            sxx, syy = emittance * (betas + s**2 / betas)
            kicks[name := f"bb{n}_{i + ENCOUNTERS}"] = (
                long_range(sxx, syy, plane, angle * s)
                if i
                else head_on(sxx, syy, emittance / betas, plane, angle)
            )
            places.append(line.env.place(name, at=(tw["s", f"ip{n}"] + s) % tw.s[-1]))
    line.insert(places)
    line.append("rf", xt.Cavity(voltage=12e6, harmonic=29000, phase=np.pi))
    return line


def long_range(sxx, syy, plane, separation):
    """Without its kick on the axis, which correctors would take up."""
    kick = xf.BeamBeamBiGaussian2D(
        other_beam_q0=1,
        other_beam_beta0=1,
        other_beam_num_particles=PROTONS,
        other_beam_Sigma_11=sxx,
        other_beam_Sigma_33=syy,
        **{f"other_beam_shift_{plane}": separation},
    )
    kick.track(on_axis := xt.Particles(p0c=P0C))
    kick.post_subtract_px, kick.post_subtract_py = on_axis.px[0], on_axis.py[0]
    return kick


def head_on(sxx, syy, divergences, plane, angle):
    return xf.BeamBeamBiGaussian3D(
        phi=angle / 2,
        alpha=np.pi / 2 * (plane == "y"),
        other_beam_q0=1,
        slices_other_beam_num_particles=[PROTONS / 3] * 3,
        slices_other_beam_zeta_center=[0.08, 0.0, -0.08],
        slices_other_beam_Sigma_11=sxx,
        slices_other_beam_Sigma_12=0,
        slices_other_beam_Sigma_22=divergences[0],
        slices_other_beam_Sigma_33=syy,
        slices_other_beam_Sigma_34=0,
        slices_other_beam_Sigma_44=divergences[1],
    )
