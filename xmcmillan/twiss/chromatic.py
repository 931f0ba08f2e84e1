"""How the tunes and the detuning depend on momentum."""

import warnings

import numpy as np
import xtrack as xt

from .._progress import progress, timed
from ..algebra.linear import off_integer
from ..errors import PhysicsWarning, warn
from ..ring.model_check import MATTERS, Figure, check_figures
from .both_planes import KEYS, tunes_and_detuning
from .figures import matrix_figure


@timed()
def chromatic_detuning(
    line: xt.Line, delta0: float = 0.0, step: float = 1e-4, method: str = "auto"
) -> dict[str, float]:
    """The tunes and the detuning matrix at `delta0`, with their derivatives by delta.

    The keys are qx, qy and those of `detuning`, each also with the prefix d for its first
    derivative and dd for its second, as in twiss: ``dqx`` is the chromaticity, and ``ddet_xx`` is
    d(det_xx)/d(delta) [1/m]. The derivatives are five-point differences of maps, `step`
    apart.

    Warns
    -----
    PhysicsWarning
        If the step is too long for them, as it is next to a resonance.
    """
    if not 0 < step < 0.1:
        raise ValueError(f"step must lie between 0 and 0.1, not {step!r}.")
    found = _derivatives(line, delta0, step, method)
    check_figures(
        line,
        "the chromatic detuning",
        _figures(found),
        lambda fine: _figures(_derivatives(fine, delta0, step, method)),
    )
    return found


def _figures(found: dict[str, float]) -> list[Figure]:
    # A chromaticity is often matched to zero, and then matters from a change of 0.1 on.
    chromaticities = Figure(["dqx", "dqy"], [found["dqx"], found["dqy"]], floor=0.1 / MATTERS)
    matrix, slopes = (matrix_figure([found[d + key] for key in KEYS], d) for d in ("", "d"))
    return [chromaticities, matrix, slopes._replace(floor=matrix.size)]


def _derivatives(line: xt.Line, delta0: float, step: float, method: str) -> dict[str, float]:
    centre = tunes_and_detuning(line, delta0, method)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PhysicsWarning)  # they would repeat the centre's
        steps = progress((-2, -1, 1, 2), "Momenta")
        sides = [tunes_and_detuning(line, delta0 + k * step, method) for k in steps]
    change = np.array(sides) - centre
    change[:, :2] = off_integer(change[:, :2])
    first = np.array([1, -8, 8, -1]) @ change / (12 * step)
    second = np.array([-1, 16, 16, -1]) @ change / (12 * step**2)

    # The cubic term, against the lower ones, tells whether the stencil resolves the curve.
    cubic = np.abs(np.array([-1, 2, -2, 1]) @ change / 12)
    lower = np.abs(first * step) + np.abs(second * step**2)
    for part, floor in ((slice(0, 2), 1e-12), (slice(2, 6), 1e-9 * np.abs(centre[2:]).max())):
        if cubic[part].max() > 0.01 * lower[part].max() + floor:
            warn(
                f"step = {step:g} is too long for the derivatives by delta: a resonance lies "
                "close in momentum. Shorten it."
            )
            break
    names = ("qx", "qy", *KEYS)
    return {
        prefix + name: float(value)
        for prefix, values in (("", centre), ("d", first), ("dd", second))
        for name, value in zip(names, values, strict=True)
    }
