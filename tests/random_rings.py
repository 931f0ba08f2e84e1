"""Small random rings and beams, with any mix of the settings that `line.track` heeds.

Each call builds a new line from nothing, so that a reference never passes through our copier.
"""

import numpy as np
import xcoll as xc
import xfields as xf
import xtrack as xt
from tracking import misalign
from xtrack.synctime import install_sync_time_at_collective_elements

import xmcmillan as xm

P0C, FOIL, LIMIT = 8e8, 0.006, 0.02


class Feedback:
    """A Python element with a memory, which steers a magnet of its own line."""

    def __init__(self):
        self.turns, self.line = 0, None

    def track(self, particles):
        self.turns += 1
        self.line["steer"] = 2e-5 * np.sin(0.7 * self.turns)


def space_charge(**options):
    profile = xf.LongitudinalProfileQGaussian(number_of_particles=1e11, sigma_z=1.0)
    sizes = {"sigma_x": 2e-3, "sigma_y": 2e-3}
    return xf.SpaceChargeBiGaussian(length=1.0, longitudinal_profile=profile, **sizes, **options)


def exciter():
    wave = {"samples": np.sin(np.arange(97.0)), "sampling_frequency": 3.1e7, "frev": 1e7}
    return xt.Exciter(**wave, start_turn=12, duration=1.0, knl=[3e-5])


ELEMENTS = {
    "rf": lambda: xt.Cavity(voltage=3e4, frequency=1.1e7, phase=np.pi),
    "absolute_time": lambda: xt.Cavity(voltage=2e4, frequency=1.3e7, absolute_time=True),
    "exciter": exciter,
    "ac_dipole": lambda: xt.ACDipole(volt=1e-5, freq=0.3, ramp=[5, 15, 40, 50], plane="v"),
    "pipe": lambda: xt.LimitEllipse(a=0.011, b=0.004),
    "lens": lambda: xm.AxialMcMillanLens(k1l=2e-3, radius=5e-3),
    "noise": lambda: xt.LineSegmentMap(gauss_noise_ampl_px=1e-5, damping_rate_px=5e-3),
    "accelerating": lambda: xt.ReferenceEnergyIncrease(Delta_p0c=1e4),
    "frozen_space_charge": space_charge,
    "space_charge": lambda: space_charge(update_on_track=True),
    "feedback": Feedback,
    "collimator": lambda: xc.EverestCollimator(length=2e-3, material=xc.materials.Copper, jaw=5e-3),
}
FLAGS = ("KILL_CAVITY_KICK", "IGNORE_LOCAL_APERTURE", "IGNORE_GLOBAL_APERTURE", "SR_TAPER")
OF_LINE = (
    *("clock", "held_clock", "energy_program", "mean_radiation", "quantum_radiation", "spin"),
    *("global_limit", "twiss_default", "skip_end_turn_actions", "running_s", "sync_time", "sliced"),
)
OF_BEAM = ("stored", "ions", "other_momentum", "mixed_momenta", "other_rigidity")
SETTINGS = (*ELEMENTS, *FLAGS, *OF_LINE, *OF_BEAM)
SLOW_TO_COMPILE = ("frozen_longitudinal",)
RADIATING = {"mean_radiation", "quantum_radiation", "spin"}
RANDOM = {"noise", "collimator", "quantum_radiation"}


def ring(seed, settings, septum=False):
    """Its knob is "focus". With `septum`, an aperture in front of that marker stops at `FOIL`."""
    random, on = np.random.default_rng(seed), set(settings)
    extras = {name: make() for name, make in ELEMENTS.items() if name in on}
    # No prebuilt kernel serves these lines. With one of our elements, theirs is compiled only once.
    if on & {"global_limit", *SLOW_TO_COMPILE} or (on & RADIATING and "exciter" in on):
        extras["probe"] = xm.OneTurnMapExtractor(num_particles=1, num_turns=2)
    elements = extras | {
        "qf": xt.Quadrupole(length=0.4),
        "qd": xt.Quadrupole(length=0.4, k1=-1.2 - 0.04 * random.random()),
        "sx": xt.Sextupole(length=0.2, k2=random.uniform(10, 40)),
        "mb": xt.Bend(length=1.0, angle=np.pi / 6, model="bend-kick-bend", num_multipole_kicks=1),
        "gap": xt.Drift(length=0.6),
        "corrector": xt.Multipole(knl=[0]),
        "septum": xt.Marker(),
        "foil": xt.LimitRect(max_x=FOIL),
    }
    names = ["qf", "gap", "mb", "gap", "qd", "gap", "mb", "gap"] * 6
    for name in ("sx", "corrector", "septum", *extras):
        names.insert(int(random.integers(1, len(names))), name)
    if septum:
        names.insert(names.index("septum"), "foil")
    line = xt.Line(elements, names)
    line.set_particle_ref("electron" if any("radiation" in s for s in on) else "proton", p0c=P0C)
    line.vars.update({"focus": 0.0, "ripple": 0.0, "steer": 0.0})
    line["qf"].k1 = f"{random.uniform(0.93, 0.96)} * (1 + focus + ripple)"
    line["corrector"].knl[0] = "steer"
    misalign(line, 2e-4, seed)
    _set_up(line, on)
    return line


def _set_up(line, on):
    if "feedback" in on:
        line.get("feedback").line = line
    if "sliced" in on:
        thin = xt.Strategy(xt.Teapot(3), element_type=xt.Quadrupole)
        line.slice_thick_elements([xt.Strategy(None), thin], with_progress=False)
    if "sync_time" in on:
        line.replace_all_repeated_elements()
        install_sync_time_at_collective_elements(line, with_progress=False)
    if on & {"clock", "held_clock"}:
        line["ripple"] = "2e-3 * sin(1.5e6 * t_turn_s)"
    if "energy_program" in on:
        line.energy_program = xt.EnergyProgram(
            t_s=np.array([0, 1e-3]), p0c=P0C * np.array([1, 1.1])
        )
    line.enable_time_dependent_vars = bool(on & {"clock", "held_clock", "energy_program"})
    line.dt_update_time_dependent_vars = 4e-7 * ("held_clock" in on)
    line.skip_end_turn_actions = "skip_end_turn_actions" in on
    line.reset_s_at_end_turn = "running_s" not in on
    if "twiss_default" in on:
        line.twiss_default.update(method="4d", delta0=2e-3, co_guess={"x": 1e-4})
    if "global_limit" in on:
        line.config.XTRACK_GLOBAL_XY_LIMIT = LIMIT
    if "frozen_longitudinal" in on:
        line.freeze_vars(xt.Particles.part_energy_varnames() + ["zeta"])
    flags = line.build_tracker(compile=False).track_flags
    for flag in on.intersection(FLAGS):
        setattr(flags, f"XS_FLAG_{flag}", True)
    if model := next((m for m in ("quantum", "mean") if f"{m}_radiation" in on), None):
        line.configure_radiation(model)
    if "spin" in on:
        line.configure_spin("auto")


def beam(line, seed, settings, count=80):
    """For a "stored" beam, the line has tracked it for some turns."""
    random, reference = np.random.default_rng(seed), line.particle_ref
    sizes = {"x": 2e-3, "px": 2e-4, "y": 8e-4, "py": 2e-4, "zeta": 1.0, "delta": 3e-4}
    start = {name: size * random.normal(size=count) for name, size in sizes.items()}
    charge, p0c = 6 if "ions" in settings else 1, np.full(count, P0C)
    p0c *= 1.05 if "other_momentum" in settings else 1
    p0c[count // 2 :] *= 1.02 if "mixed_momenta" in settings else 1
    particles = xt.Particles(
        **start,
        mass0=reference.mass0 * (11.9 if "ions" in settings else 1),
        q0=reference.q0 * charge,
        p0c=p0c * charge,
        chi=0.9995 if "other_rigidity" in settings else 1.0,
        charge_ratio=1.0,
    )
    particles._init_random_number_generator(seeds=1 + np.arange(count))
    if "stored" in settings:
        line.track(particles, num_turns=10)
    return particles
