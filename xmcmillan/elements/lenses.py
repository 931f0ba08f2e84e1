"""Thin lenses that make a linear ring exactly integrable in the horizontal plane.

With q = x and p = the next turn's x, a ring with one kick F is the map (q, p) -> (p, -q + f(p)),
where f(q) = 2 q cos(mu) + beta sin(mu) F(q). A lens is the F for which f is McMillan's
q (a - B q) / (1 + B q + A q^2), with a, B and A chosen to give its k1l, k2l and k3l.
"""

import math
from pathlib import Path
from typing import TYPE_CHECKING, Any

import xobjects as xo
import xtrack as xt

from .. import _limits
from .._xsuite.names import MISALIGNMENT
from ..errors import PhysicsError, warn
from .base import CheckedElement

if TYPE_CHECKING:
    from ..exact import McMillanMap

SINGULAR = 1e-5  # a this close to -1 or 0: about 1e-6 in tune


def _sources(name: str, k2l: bool, k3l: bool) -> list[Any]:
    def field(key: str, present: bool = True) -> str:
        return f"{name}Data_get_{key}(el)" if present else "0."

    call = [field("k1l"), field("k2l", k2l), field("k3l", k3l), str(int(k3l))]
    call += [field("beta"), field("tune"), field("flat")]
    return [
        Path(__file__).with_suffix(".h"),
        f"GPUFUN void {name}_track_local_particle({name}Data el, LocalParticle* part0) {{\n"
        f"    McMillan_kick(part0, {', '.join(call)});\n}}",
    ]


def _fields(*strengths: str) -> dict[str, Any]:
    return dict.fromkeys((*strengths, "beta", "tune", "k1l"), xo.Float64) | {"flat": xo.Int64}


def _linear_terms(beta: float, tune: float, k1l: float) -> tuple[float, float]:
    """The ring's M12, and the trace a with the lens in it."""
    m12 = beta * math.sin(2 * math.pi * tune)
    return m12, 2 * math.cos(2 * math.pi * tune) - m12 * k1l


class _PlanarLens(CheckedElement):
    _tracks_series = True
    k1l: float
    beta: float
    tune: float
    flat: bool

    def _check(self, **settings: float) -> None:
        name = type(self).__name__
        for key, value in settings.items():
            if not math.isfinite(value):
                raise ValueError(f"{name}: {key} must be finite, not {value}.")
        if settings["beta"] <= 0:
            raise ValueError(f"{name}: beta must be positive, not {settings['beta']}.")
        a = _linear_terms(settings["beta"], settings["tune"], settings["k1l"])[1]
        k2l, k3l = settings.get("k2l"), settings.get("k3l")
        for resonance, trace, driven in (
            ("third-integer resonance (1/3, 2/3)", -1, bool(k2l) or k3l is None),
            ("quarter-integer resonance (1/4, 3/4)", 0, k3l is not None and (k3l or k2l != 0)),
        ):
            if driven and abs(a - trace) < SINGULAR:
                raise PhysicsError(
                    f"{name} is singular on the {resonance}, where tune = {settings['tune']:.7g} "
                    f"and k1l = {settings['k1l']:g} put the ring. Move the tune."
                )

    def _parameters(self) -> tuple[float, float, float]:
        m12, a = _linear_terms(self.beta, self.tune, self.k1l)
        b = getattr(self, "k2l", 0.0) / 2
        B = m12 * b / (1 + a) if b else 0.0
        g = self.k3l / 6 + B * b if "k3l" in self._settings else 0.0  # type: ignore[attr-defined]
        return a, m12 * g / a if g else 0.0, B

    @property
    def mcmillan_map(self) -> "McMillanMap":
        """The map of the ring with this lens, in q = x and p = x one turn later [m].

        Just after the lens, p = x (cos mu + alpha sin mu) + px beta sin mu.
        """
        from ..exact import McMillanMap

        return McMillanMap(*self._parameters())

    def to_multipole(self, order: int = 10) -> xt.Multipole:
        """The lens's series up to ``knl[order]``, with its alignment, for MAD-X or MAD-NG.

        It holds the present strengths, and follows no knob. At a radius r, the kick left out is
        about (r / R)^(order - 1) of the nonlinear kick, where R is the distance of the nearest
        pole: the root of 1 + B z + A z^2, with the A and B of `mcmillan_map`.
        """
        order = _limits.MULTIPOLE_ORDER.order(order, 1)
        if self.flat:
            warn("A flat lens is no magnet's field: its Multipole equals it only in the midplane.")
        _, A, B = self._parameters()
        # The kick's coefficients. From z^4 on, its denominator alone fixes them.
        series = [0.0, self.k1l, getattr(self, "k2l", 0.0) / 2, getattr(self, "k3l", 0.0) / 6]
        while len(series) <= order:
            series.append(-B * series[-1] - A * series[-2])
        knl = [math.factorial(n) * series[n] for n in range(order + 1)]
        moves = {name: getattr(self, name) for name in MISALIGNMENT}
        return xt.Multipole(knl=knl, **moves)


class McMillanSextupole(_PlanarLens, xt.BeamElement):
    """A thin sextupole with the higher terms that make a linear ring integrable.

    Parameters
    ----------
    k2l
        Integrated sextupole strength [1/m^2], as in `xt.Multipole`.
    beta, tune
        Horizontal beta [m] at the lens and tune of the linear ring, without the lens's k1l.
    k1l
        Integrated quadrupole strength [1/m].
    flat
        False continues the kick analytically in x + iy, as a magnet's field does. True kicks
        px by a function of x alone.
    """

    _xofields = _fields("k2l")
    _settings = ("k2l", "beta", "tune", "k1l")
    _extra_c_sources = _sources("McMillanSextupole", k2l=True, k3l=False)

    def __init__(
        self,
        k2l: float = 0.0,
        beta: float | None = None,
        tune: float | None = None,
        k1l: float = 0.0,
        flat: bool = False,
        **kwargs: Any,
    ) -> None:
        self._initialize(dict(k2l=k2l, beta=beta, tune=tune, k1l=k1l, flat=flat), kwargs)

    @property
    def k3l(self) -> float:
        """The octupole term [1/m^3] that integrability asks for."""
        return -3 * self._parameters()[2] * self.k2l


class McMillanOctupole(_PlanarLens, xt.BeamElement):
    """A thin octupole with the higher terms that make a linear ring integrable.

    `k3l` is the integrated octupole strength [1/m^3]. The rest is as in `McMillanSextupole`.
    """

    _xofields = _fields("k3l")
    _settings = ("k3l", "beta", "tune", "k1l")
    _extra_c_sources = _sources("McMillanOctupole", k2l=False, k3l=True)

    def __init__(
        self,
        k3l: float = 0.0,
        beta: float | None = None,
        tune: float | None = None,
        k1l: float = 0.0,
        flat: bool = False,
        **kwargs: Any,
    ) -> None:
        self._initialize(dict(k3l=k3l, beta=beta, tune=tune, k1l=k1l, flat=flat), kwargs)


class McMillanLens(_PlanarLens, xt.BeamElement):
    """The general McMillan lens, with free k2l [1/m^2] and k3l [1/m^3].

    The other parameters are as in `McMillanSextupole`.
    """

    _xofields = _fields("k2l", "k3l")
    _settings = ("k2l", "k3l", "beta", "tune", "k1l")
    _extra_c_sources = _sources("McMillanLens", k2l=True, k3l=True)

    def __init__(
        self,
        k2l: float = 0.0,
        k3l: float = 0.0,
        beta: float | None = None,
        tune: float | None = None,
        k1l: float = 0.0,
        flat: bool = False,
        **kwargs: Any,
    ) -> None:
        self._initialize(dict(k2l=k2l, k3l=k3l, beta=beta, tune=tune, k1l=k1l, flat=flat), kwargs)
