"""Rings near a resonance, and their stable areas by plain line.track."""

import contextlib
import io

import numpy as np
import xfields as xf
import xtrack as xt
from tracking import misalign

import xmcmillan as xm

MU2E_EMITTANCE = 20e-6 / 6  # normalised rms [m rad]
MU2E_EDGE = 3 * MU2E_EMITTANCE / 9.429  # the action [m] that holds 95 % of a plane
BETA = 10.0


def mu2e(ramp, seed=None, protons=0.0):
    """The Delivery Ring, with 0.1 mm errors for a seed. 1.5e12 protons shift the tune by 0.01."""
    line = xm.lattices.delivery_ring()
    line["v_rf"], line["k2l_a"], line["k2l_b"] = 0, 0.38 * line["k2l_a"], 0.38 * line["k2l_b"]
    if seed is not None:
        line.replace_all_repeated_elements()
        misalign(line, 1e-4, seed)
    if protons:
        profile = xf.LongitudinalProfileQGaussian(number_of_particles=protons, sigma_z=12.0)
        with contextlib.redirect_stderr(io.StringIO()):
            xf.install_spacecharge_frozen(
                line=line,
                longitudinal_profile=profile,
                nemitt_x=MU2E_EMITTANCE,
                nemitt_y=MU2E_EMITTANCE,
                sigma_z=12.0,
                num_spacecharge_interactions=60,
                delta_rms=3e-4,
            )
    line["k1l_ramp"] = ramp
    return line


def chromatic_ring(tune, k2l=0.25, **optics):
    """Like the SPS: the tune spread is far wider than the resonance. The knob is `q`."""
    optics = {"length": 6911.5, "qy": 0.58, "betx": 100.0, "bety": 20.0, "dqx": -26.67} | optics
    line = xt.Line({"arc": xt.LineSegmentMap(**optics), "sx": xt.Multipole(knl=[0, 0, k2l])})
    line.set_particle_ref("proton", p0c=400e9)
    line["q"] = tune
    line["arc"].qx = "q"
    return line


def chromatic_beam(line, count):
    rng = np.random.default_rng(0)
    u, v = rng.normal(size=(2, count)) * np.sqrt(8e-6 / 426.3)
    return line.build_particles(x=10 * u, px=v / 10, delta=rng.uniform(-5e-4, 5e-4, count))


def gaussian_lens(shift, sigma):
    """A round beam of this rms size [m] that lowers both tunes by `shift`, where beta is BETA."""
    beam = {"q0": 1, "beta0": 1, "num_particles": 1e10, "Sigma_11": sigma**2, "Sigma_33": sigma**2}
    lens = xf.BeamBeamBiGaussian2D(**{f"other_beam_{key}": value for key, value in beam.items()})
    lens.track(probe := xt.Particles(p0c=2e9, x=1e-3 * sigma))
    lens.scale_strength = 4 * np.pi * shift / BETA * probe.x[0] / probe.px[0]
    return lens


def ring_with(qx, qy, kicks, phases=None):
    """Lists of thin elements, with arcs between them that take these shares (2, n) of the tunes."""
    phases = np.full((2, len(kicks)), 1 / len(kicks)) if phases is None else phases
    parts = []
    for elements, (mux, muy) in zip(kicks, (phases * [[qx], [qy]]).T, strict=True):
        parts += [xt.LineSegmentMap(qx=mux, qy=muy, betx=BETA, bety=BETA), *elements]
    return xt.Line(parts, particle_ref=xt.Particles(p0c=2e9))


def random_ring(seed):
    """Near a third or fourth integer, on either side. Some are coupled, or feel a beam."""
    rng = np.random.default_rng(seed)
    period, count = rng.choice([3, 3, 4]), rng.integers(4, 10)
    distance = rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(0.002), np.log(0.1 / period)))
    qx, qy = 3 + rng.choice([1, period - 1]) / period + distance, 2 + rng.uniform(0.05, 0.95)
    radius = 3e-3  # [sqrt(m)], about that of the saddles
    strengths = rng.normal(size=count)
    strengths -= strengths.mean() * (period == 4)  # so that the detuning does not close it
    strengths *= abs(distance) / np.linalg.norm(strengths)
    k2l, k3l = 33 / (radius * BETA**1.5), 300 / (radius * BETA) ** 2
    skew, shift = rng.choice([0, 0, 0.02, 0.1]), rng.choice([0, 0, 0.3]) * abs(distance)
    kicks = []
    for strength in strengths:
        other = 0.1 * abs(distance) * rng.normal() / np.sqrt(count)
        knl = [0, 0, k2l * strength, 0.3 * k3l * other]
        knl = knl if period == 3 else [0, 0, 3 * k2l * other, k3l * strength]
        ksl = skew * np.array([0, 0.1 / BETA * rng.normal(), *knl[2:]])
        kicks.append([xt.Multipole(knl=knl, ksl=ksl)])
        kicks[-1] += [gaussian_lens(shift / count, 0.25 * radius * BETA**0.5)] if shift else []
    return ring_with(qx, qy, kicks, rng.dirichlet(np.full(count, 4), 2).T.T)


def tracked_area(line, nt, turns, rays=48, steps=8, span=(0.6, 1.25)):
    """By bisection along rays, within this `span` of the separatrix: the area, and its noise.

    The rays' mean square is scaled by the separatrix's own on the same rays, which takes out what
    so few rays miss of its corners. A particle has left once it is at three times the saddles.
    """
    tw, found = line.twiss4d(delta0=nt.delta0), nt.separatrix
    row = 0 if nt.at is None else list(tw.name).index(nt.at)
    own, other = ([0, 1], [2, 3]) if nt.plane == "x" else ([2, 3], [0, 1])
    modes = tw.W_matrix[row][:4, :4]
    orbit = np.array([[tw[z][row]] for z in ("x", "px", "y", "py")])
    curve = [1, 1j] @ np.linalg.solve(modes[own][:, own], [found.x, found.px] - orbit[own])
    theta = (np.arange(rays) + 0.3) * 2 * np.pi / rays
    radius = np.interp(theta, np.angle(curve), np.abs(curve), period=2 * np.pi)
    phase = 2 * np.pi * 0.381966 * np.arange(rays)
    across = modes[:, other] @ [np.cos(phase), np.sin(phase)] * np.sqrt(2 * (nt.jx + nt.jy))
    low, high = np.outer(span, radius)
    for _ in range(steps):
        middle = (low + high) / 2
        z = orbit + across + modes[:, own] @ (middle * [np.cos(theta), np.sin(theta)])
        beam = line.build_particles(x=z[0], px=z[1], y=z[2], py=z[3], delta=nt.delta0)
        beam.at_element[:] = row
        for first in range(0, turns, 20):
            line.track(beam, num_turns=20, ele_start=0 if first else row)
            z = np.array(
                [beam.x - tw.x[0], beam.px - tw.px[0], beam.y - tw.y[0], beam.py - tw.py[0]]
            )
            size = np.hypot(*np.linalg.solve(tw.W_matrix[0][:4, :4], np.nan_to_num(z, nan=1))[own])
            beam.state[(beam.state > 0) & ~(size < 3 * np.abs(curve).max())] = -1
            beam.reorganize()
            if not (beam.state > 0).any():
                break
        beam.sort(interleave_lost_particles=True)
        low, high = np.where(beam.state > 0, middle, low), np.where(beam.state > 0, high, middle)
    squares = ((low + high) / 2) ** 2
    ratio = squares.sum() / np.sum(radius**2)
    noise = np.std(squares - ratio * radius**2) * np.sqrt(rays) / squares.sum()
    return ratio * found.area, noise
