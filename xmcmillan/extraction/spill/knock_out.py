"""An exciter for RF knock-out."""

import numpy as np
import xtrack as xt

from ... import _limits
from ..._xsuite.environment import all_or_nothing
from ...errors import PhysicsError, check_choice, suggestion
from ...ring.ring import Ring

SAMPLES = 2**19 - 1  # a prime, so that no particle meets a sample twice in as many turns


def install_knock_out(
    line: xt.Line,
    knob: str,
    at: float | str,
    *,
    tunes: tuple[float, float] | None = None,
    harmonics: int = 512,
    seed: int = 0,
    name: str = "knock_out",
    plane: str = "x",
) -> xt.Exciter:
    """Insert a noise kicker, whose rms kick [rad] is the new variable `knob`.

    The knob starts at zero; a `Ramp` of it is the noise's envelope. The exciter is timed for the
    line's present energy.

    Parameters
    ----------
    line
        It is changed.
    at
        A position s [m], or the name of the element that the kicker goes in front of.
    tunes
        The noise fills the sidebands of this range of tunes, beside each harmonic of the
        revolution frequency. None is white noise.
    harmonics
        How many of those it spans. Each adds two parts of a coasting beam that meet noises of
        their own, which smooths the spill. Machines have up to some tens; the default lets a
        simulation of 10^4 turns be as smooth as their far longer spills.
    seed
        Of the noise.
    plane
        In which it kicks.
    """
    harmonics, seed = _limits.HARMONICS.count("harmonics", harmonics), _limits.whole_seed(seed)
    period, names = (ring := Ring(line)).period, ring.names[:-1]
    check_choice("plane", plane, ("x", "y"))
    if not period > 0:
        raise PhysicsError("The line has no length, so an exciter has no clock. Give it one.")
    if name in line.env.elements or name == knob or knob in line.env.elements:
        raise ValueError(f"The name {name!r} or {knob!r} is taken. Choose another name or knob.")
    if isinstance(at, str) and at not in names:
        raise ValueError(f"The line has no element {at!r}. {suggestion(at, names)}")
    if not isinstance(at, str) and not 0 <= at <= ring.source.get_length():
        raise ValueError(
            f"at must lie on the line, from 0 to {ring.source.get_length():g} m, not {at}."
        )
    # Slightly fast, so that rounding never gives a particle the neighbour of its sample.
    rate = 2 * harmonics * (1 + 1e-12) / period
    exciter = xt.Exciter(
        samples=_noise(tunes, harmonics, seed),
        sampling_frequency=rate,
        frev=1 / period,
        duration=1e9 * period,
        knl=[0.0],
        ksl=[0.0],
    )
    with all_or_nothing(line):
        if isinstance(at, str):  # by row, because thin neighbours share a position
            if line.mode == "compose":
                line.end_compose()
            row, order = names.index(at), list(line.element_names)
            line.discard_tracker()
            line.env.elements[name] = exciter
            line.element_names = [*order[:row], name, *order[row:]]
        else:
            line.insert(name, exciter, at=at)
        if knob not in line.vars:
            line[knob] = 0.0
        getattr(line[name], "knl" if plane == "x" else "ksl")[0] = line.vars[knob]
    return line.get(name)


def _noise(tunes: tuple[float, float] | None, harmonics: int, seed: int) -> np.ndarray:
    """Gaussian, periodic and of unit rms, at two samples for each harmonic and turn."""
    noise = np.random.default_rng(seed).standard_normal(SAMPLES)
    if tunes is not None:
        low, high = tunes
        frequency = np.fft.rfftfreq(SAMPLES, 1 / (2 * harmonics))  # in revolution frequencies
        inside = np.minimum((frequency - low) % 1, (-frequency - low) % 1) <= high - low
        if not inside.any():
            raise ValueError(f"tunes must be a rising pair that holds some noise, not {tunes}.")
        noise = np.fft.irfft(np.fft.rfft(noise) * inside, SAMPLES)
    return noise / noise.std()
