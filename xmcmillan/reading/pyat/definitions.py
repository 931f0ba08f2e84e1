"""The elements of elegant and MAD-8 as AT's. Each function takes out the attributes that it uses.

pyAT's own drop attributes in silence, and misread a negative RBEND and elegant's default FINT.
"""

from collections.abc import Callable
from math import cos, factorial, pi, radians, sin
from typing import Any

import at
import numpy as np

from .frames import roll

Attributes = dict[str, Any]
Builder = Callable[[str, Attributes], list[Any]]


def _take(given: Attributes, key: str, default: float = 0.0) -> float:
    return float(given.pop(key, default))


def build(builder: Builder, name: str, given: Attributes) -> list[Any]:
    """With the roll, the shift, the strength error and the steps that any kind may have."""
    elements = builder(name, given)
    tilt, dx, dy = (_take(given, key) for key in ("tilt", "dx", "dy"))
    steps = _take(given, "n_slices") or _take(given, "n_kicks") // 4
    for element in elements:
        if hasattr(element, "PolynomB") and (error := _take(given, "fse")):
            element.FieldScaling = 1 + error
        if hasattr(element, "NumIntSteps") and steps:
            element.NumIntSteps = int(steps)
        if tilt:
            element.R1 = roll(tilt)
            element.R2 = roll(-tilt)
        if dx or dy:
            element.T2 = np.array([dx, 0, dy, 0, 0, 0])
            element.T1 = -element.T2
    return elements


def drift(name: str, given: Attributes) -> list[Any]:
    return [at.Drift(name, length) if (length := _take(given, "l")) else at.Marker(name)]


def magnet(order: int) -> Builder:
    def builder(name: str, given: Attributes) -> list[Any]:
        kind = (at.Quadrupole, at.Sextupole, at.Octupole)[order - 1]
        normal = [0.0, *(_take(given, f"k{n}") / factorial(n) for n in (1, 2, 3))]
        top = int(max([order, *np.flatnonzero(normal)]))
        fields: Attributes = {"PolynomB": normal, "PolynomA": np.zeros(4), "MaxOrder": top}
        if any(kick := [_take(given, "hkick"), _take(given, "vkick")]):
            fields["KickAngle"] = kick
        if given.get("tilt") is True:  # MAD-8's bare TILT makes a magnet skew
            given["tilt"] = pi / (2 * order + 2)
        polynomials = [fields.pop(f"Polynom{key}") for key in "AB"] if order == 3 else []
        return [kind(name, _take(given, "l"), *polynomials, **fields)]

    return builder


def sector_bend(name: str, given: Attributes) -> list[Any]:
    length, angle = _take(given, "l"), _take(given, "angle")
    normal = [0.0, *(_take(given, f"k{n}") / factorial(n) for n in range(1, 9))]
    fields = {"EntranceAngle": _take(given, "e1"), "ExitAngle": _take(given, "e2")}
    fint = _take(given, "fint")
    if gap := 2 * _take(given, "hgap"):
        fields |= {"FullGap": gap, "FringeInt1": fint, "FringeInt2": _take(given, "fintx", fint)}
    if given.get("tilt") is True:
        given["tilt"] = pi / 2
    top = int(max([1, *np.flatnonzero(normal)]))
    return [at.Dipole(name, length, angle, PolynomB=normal[: top + 1], MaxOrder=top, **fields)]


def rectangular_bend(name: str, given: Attributes) -> list[Any]:
    """Its length is the chord's."""
    half = float(given.get("angle", 0.0)) / 2
    given["l"] = _take(given, "l") / np.sinc(half / pi)
    given |= {key: _take(given, key) + half for key in ("e1", "e2")}
    return sector_bend(name, given)


def kicker(plane: str = "") -> Builder:
    def builder(name: str, given: Attributes) -> list[Any]:
        kicks = [_take(given, "kick" if plane == axis else f"{axis}kick") for axis in "hv"]
        return [at.Corrector(name, _take(given, "l"), kicks)]

    return builder


def solenoid(name: str, given: Attributes) -> list[Any]:
    fields = {"Length": _take(given, "l"), "K": _take(given, "ks")}
    return [at.Element(name, PassMethod="SolenoidLinearPass", **fields)]


def collimator(is_round: bool, keys: tuple[str, str]) -> Builder:
    def builder(name: str, given: Attributes) -> list[Any]:
        x, y = (_take(given, key) or 1e3 for key in keys)  # zero is no limit
        walls = {"EApertures": [x, y]} if is_round else {"RApertures": [-x, x, -y, y]}
        return [at.Drift(name, _take(given, "l"), **walls)]

    return builder


def _cavity(name: str, length: float, volts: float, hertz: float, phase: float) -> list[Any]:
    """A late particle gains volts * sin(phase + its delay's phase), in both codes."""
    return [at.RFCavity(name, length, volts, hertz, 0, 0.0, PhaseLag=pi - phase)]


def elegant_cavity(name: str, given: Attributes) -> list[Any]:
    """Without a phase, which a run then sets, it is stable above transition."""
    length, volts, hertz = _take(given, "l"), _take(given, "volt"), _take(given, "freq", 500e6)
    return _cavity(name, length, volts, hertz, radians(_take(given, "phase", 180)))


def mad8_cavity(name: str, given: Attributes) -> list[Any]:
    length, volts, hertz = _take(given, "l"), 1e6 * _take(given, "volt"), 1e6 * _take(given, "freq")
    (cavity,) = _cavity(name, length, volts, hertz or np.nan, 2 * pi * _take(given, "lag"))
    cavity.HarmNumber = _take(given, "harmon")
    return [cavity]


def elegant_multipole(name: str, given: Attributes) -> list[Any]:
    order, length = int(_take(given, "order", 1)), _take(given, "l")
    normal, skew = np.zeros((2, order + 1))
    normal[order] = _take(given, "knl") * _take(given, "factor", 1) / factorial(order)
    if length:
        return [at.Multipole(name, length, skew, normal / length)]
    return [at.ThinMultipole(name, skew, normal)]


def mad8_multipole(name: str, given: Attributes) -> list[Any]:
    normal, skew = np.zeros((2, 10))
    for n in range(10):
        strength, tilt = _take(given, f"k{n}l") / factorial(n), given.pop(f"t{n}", 0.0)
        angle = pi / 2 if tilt is True else (n + 1) * float(tilt)
        normal[n], skew[n] = strength * cos(angle), -strength * sin(angle)
    # K0L bends the reference orbit too.
    angle, normal[0] = normal[0], 0.0
    return [at.ThinMultipole(name, skew, normal, **({"BendingAngle": angle} if angle else {}))]
