"""AT's elements as Xsuite's. The pass method decides, as in AT's tracking, and not the class.

pyAT's own converter drops T1, R1, KickAngle, apertures and the gap, and heeds no MaxOrder.
"""

from collections.abc import Callable, Iterator
from math import cos, factorial, pi, sin, tan
from typing import Any

import at
import numpy as np
import xtrack as xt
from scipy.constants import c

from ...ring.refinement import LINEAR_EDGE
from ..madx.node import Part
from .frames import affine_map, limits, placed

_SIDES = (("entry", "Entrance", 1), ("exit", "Exit", 2))
_MAIN = {at.Quadrupole: (xt.Quadrupole, 1), at.Sextupole: (xt.Sextupole, 2)}
_MAIN |= {at.Octupole: (xt.Octupole, 3)}
_STRAIGHT_BODIES = ("ExactRectangularBendPass", "ExactRectBendPass", "BndStrMPoleSymplectic4Pass")
_MODELS = {
    "StrMPoleSymplectic4Pass": "drift-kick-drift-expanded",
    "ExactMultipolePass": "drift-kick-drift-exact",
    "QuadLinearPass": "mat-kick-mat",
    "BndMPoleSymplectic4Pass": "drift-kick-drift-expanded",
    "BndMPoleSymplectic4E2Pass": "rot-kick-rot-low-order",
    "ExactSectorBendPass": "bend-kick-bend",
    "BendLinearPass": "mat-kick-mat",
} | dict.fromkeys(_STRAIGHT_BODIES, "drift-kick-drift-exact")


def parts_of(element: Any) -> list[Part]:
    """Of an element whose radiation is off."""
    if element.PassMethod not in _CONVERTERS:
        return _stand_in(element)
    parts = _CONVERTERS[element.PassMethod](element)
    if "Linear" not in element.PassMethod:  # those pass methods read no apertures
        walls = limits(_get(element, "RApertures", None), _get(element, "EApertures", None))
        parts = [*walls, *parts, *(walls if element.Length else [])]
    return placed(parts, element)


def _get(element: Any, key: str, default: Any = 0.0) -> Any:
    value = getattr(element, key, default)
    return value if np.size(value) else default  # MATLAB's [] is no value


def _drift(element: Any) -> list[Part]:
    model = {"model": "exact"} if element.PassMethod == "ExactDriftPass" else {}
    return [Part(xt.Drift, {"length": element.Length, **model})]


def _strengths(element: Any) -> tuple[np.ndarray, np.ndarray]:
    """k0, k1, ... and k0s, k1s, ... up to MaxOrder, with the KickAngle and the FieldScaling."""
    is_linear = "Linear" in element.PassMethod
    order = 1 if is_linear else int(element.MaxOrder)
    normal, skew = np.zeros((2, max(order + 1, 4)))
    for strengths, key in ((normal, "PolynomB"), (skew, "PolynomA")):
        for n, term in enumerate(np.ravel(_get(element, key))[: order + 1]):
            strengths[n] = term * factorial(n)
    if is_linear:
        return normal * [0, 1, 0, 0], 0 * skew
    kick = np.asarray(_get(element, "KickAngle", (0, 0)))
    if element.PassMethod != "ThinMPolePass":
        kick = np.sin(kick) / element.Length
    normal[0] -= kick[0]
    skew[0] += kick[1]
    scaling = _get(element, "FieldScaling", 1.0)
    return scaling * normal, scaling * skew


def _thick(element: Any, normal: np.ndarray, skew: np.ndarray) -> dict[str, Any]:
    """With AT's integrator: its error is part of the tunes that the ring was matched to."""
    fields = {"length": element.Length, "model": _MODELS[element.PassMethod]}
    if "Linear" not in element.PassMethod:
        fields |= {"integrator": "yoshida-4", "num_multipole_kicks": 3 * int(element.NumIntSteps)}
    return fields | {"knl": list(normal * element.Length), "ksl": list(skew * element.Length)}


def _straight(element: Any) -> list[Part]:
    if not element.Length:  # AT's polynomials are per metre
        return [Part(xt.Marker)]
    normal, skew = _strengths(element)
    entry, exit = _gradient_fringes(element, normal, skew)
    kind, order = _MAIN.get(type(element), (xt.Multipole, None))
    if element.PassMethod == "QuadLinearPass":
        kind, order = xt.Quadrupole, 1
    own: dict[str, Any] = {"isthick": True}
    if order is not None:
        own = {f"k{order}": normal[order], f"k{order}s": skew[order]}
        normal[order] = skew[order] = 0
    if kind is xt.Quadrupole:  # its own edges follow a later change of k1
        own |= {"edge_entry_active": bool(entry), "edge_exit_active": bool(exit)}
        entry = exit = []
    return [*entry, Part(kind, _thick(element, normal, skew) | own), *exit]


def _gradient_fringes(element: Any, normal: np.ndarray, skew: np.ndarray) -> list[list[Part]]:
    if element.PassMethod.startswith("Exact"):
        kn, ks = [0, *normal[1:]], [0, *skew[1:]]
    else:
        kn, ks = [0, normal[1] * element.PassMethod.endswith("MPoleSymplectic4Pass")], [0, 0]
    fields = {"kn": kn, "ks": ks, "order": len(kn) - 1}
    return [
        [Part(xt.MultipoleEdge, fields | {"is_exit": side == "exit"}, f"_{side}_fringe")]
        if _get(element, f"FringeQuad{theirs}") and any(kn + ks)
        else []
        for side, theirs, _ in _SIDES
    ]


def _bend(element: Any) -> list[Part]:
    method, length, angle = element.PassMethod, element.Length, element.BendingAngle
    if not length:
        raise ValueError(f"the bend {element.FamName} has no length")
    normal, skew = _strengths(element)
    is_exact, h = method.startswith("Exact"), angle / length
    around = [[], []] if is_exact else _gradient_fringes(element, normal, skew)
    own = {"angle": angle, "k1": normal[1], "k2": normal[2]}
    normal[1:3] = 0
    scaling = _get(element, "FieldScaling", 1.0)
    if method == "BendLinearPass":
        scaling = 1 + _get(element, "ByError")
    if scaling != 1:
        own["k0"] = scaling * h
    for parts, (side, theirs, number) in zip(around, _SIDES, strict=True):
        face = _get(element, f"{theirs}Angle")
        fringe = _get(element, f"FringeBend{theirs}", 1)
        gap, fint = _get(element, "FullGap"), _get(element, f"FringeInt{number}") * bool(fringe)
        model = "dipole-only"
        if is_exact:
            gap, fint = 1.0, _get(element, "gK") * bool(fringe)
            model = "full" if _get(element, f"FringeQuad{theirs}") else model
        elif method == "BndMPoleSymplectic4E2Pass":
            k2l = -2 * own["k1"] * tan(face) - h * _get(element, f"H{number}") / cos(face) ** 3
            # Under this name `refined` adds no second one.
            parts += [Part(xt.Multipole, {"knl": [0, 0, k2l]}, f"..{side}_wedge")] * bool(k2l)
        elif method not in _STRAIGHT_BODIES and fringe != 3:
            model = "linear"
            parts += _chromatic_edge(h, face, gap * fint, fringe, side)
        edge = {"angle": face, "fint": fint, "hgap": gap / 2 * bool(fint), "model": model}
        own |= {f"edge_{side}_{key}": value for key, value in edge.items()}
    body = Part(xt.Bend, _thick(element, normal, skew) | own)
    if method in _STRAIGHT_BODIES and angle:
        body = _straightened(body.fields, _get(element, "X0ref"))
    return [*around[0], body, *around[1]]


def _chromatic_edge(h: float, face: float, width: float, method: int, side: str) -> list[Part]:
    """AT's linear edge focuses y by the momentum, and xtrack's does not. `width` is gap x fint."""
    psi = h * width * (1 + sin(face) ** 2) / cos(face)
    slope = h * psi / cos(face - psi) ** 2 - h * tan(face - psi) * (method == 2)
    second = np.zeros((6, 6, 6))  # the flow of slope * pzeta * y**2 / 2
    second[3, 2, 5] = second[3, 5, 2] = -slope / 2
    second[4, 2, 2] = slope / 2
    fields = {"R": np.eye(6).tolist(), "T": second.tolist(), "k": [0.0] * 6}
    return [Part(xt.SecondOrderTaylorMap, fields, f"..{side}{LINEAR_EDGE}")] * bool(slope)


def _straightened(bend: dict[str, Any], x0ref: float) -> Part:
    """AT measures X0ref from the orbit's ends, and Xsuite its shift from the orbit's middle."""
    angle, length = bend["angle"], bend["length"]
    chord = np.sinc(angle / 2 / pi)
    fields = {key: value for key, value in bend.items() if key != "length"}
    fields |= {key: list(np.multiply(bend[key], chord)) for key in ("knl", "ksl")}
    fields |= {key: bend[key] - angle / 2 for key in ("edge_entry_angle", "edge_exit_angle")}
    fields |= {"length_straight": length * chord, "rbend_model": "straight-body"}
    shift = -x0ref - length / angle * (1 - cos(angle / 2))
    return Part(xt.RBend, fields | {"rbend_compensate_sagitta": False, "rbend_shift": shift})


def _thin(element: Any) -> list[Part]:
    normal, skew = _strengths(element)
    angle = np.ravel(_get(element, "BendingAngle"))[0]
    normal[0] += angle
    return [Part(xt.Multipole, {"knl": list(normal), "ksl": list(skew), "hxl": angle})]


def _corrector(element: Any) -> list[Part]:
    x, y = np.multiply(element.KickAngle, _get(element, "FieldScaling", 1.0))
    fields = {"knl": [-x], "ksl": [y], "length": element.Length, "isthick": bool(element.Length)}
    return [Part(xt.Multipole, fields)]


def _cavity(element: Any) -> list[Part]:
    frequency = np.nan_to_num(element.Frequency)
    # AT's kick goes as -sin(k (ct - TimeLag) - PhaseLag), and Xsuite's as sin(phase + k ct).
    phase = pi - 2 * pi * frequency * _get(element, "TimeLag") / c - _get(element, "PhaseLag")
    fields = {"length": element.Length, "voltage": element.Voltage, "frequency": frequency}
    return [Part(xt.Cavity, fields | {"phase": phase, "model": "drift-kick-drift-expanded"})]


def _stand_in(element: Any) -> list[Part]:
    """The linear map, if pyAT tracks the element and it has one. That holds its misalignment."""
    if element.PassMethod in _LINEARISED:
        offset = element.track(np.zeros((6, 1)), energy=_get(element, "Energy"))[:, 0]
        matrix = at.find_elem_m66(element, energy=_get(element, "Energy"))
        return affine_map(matrix, offset, element.Length) or [Part(xt.Marker)]
    return _drift(element) if element.Length else [Part(xt.Marker)]


def _matrix(element: Any) -> list[Part]:
    return affine_map(element.M66, np.zeros(6), element.Length) or [Part(xt.Marker)]


_LINEARISED = ("GWigSymplecticPass", "IdTablePass", "WiggLinearPass", "QuadLinearFPass")
_LINEARISED += ("MatrixTijkPass", "ExactHamiltonianPass", "DeltaQPass")  # type: ignore[assignment]
_CONVERTERS: dict[str, Callable[[Any], list[Part]]] = {
    **{method: _bend if "Bnd" in method or "Bend" in method else _straight for method in _MODELS},
    **dict.fromkeys(("DriftPass", "ExactDriftPass"), _drift),
    **dict.fromkeys(("RFCavityPass", "CavityPass"), _cavity),
    "IdentityPass": lambda e: [Part(xt.Marker)],
    "ThinMPolePass": _thin,
    "CorrectorPass": _corrector,
    "Matrix66Pass": _matrix,
    "SolenoidLinearPass": lambda e: [Part(xt.UniformSolenoid, {"length": e.Length, "ks": e.K})],
    "AperturePass": lambda e: [Part(p.kind, p.fields) for p in limits(e.Limits, None)],
    "EAperturePass": lambda e: [Part(p.kind, p.fields) for p in limits(None, e.Axes)],
}


def losses_of(element: Any) -> Iterator[str]:
    """What acts in AT and not in the line, with a place for the elements' names."""
    method = element.PassMethod
    if method in _LINEARISED:
        yield (
            f"Xsuite has nothing for {method}, so only the linear map of {{}} is kept. "
            "Add the nonlinear terms as multipoles."
        )
    elif method not in _CONVERTERS:
        yield (
            f"Xsuite has nothing for {method}, so {{}} became a drift or a marker. "
            "Replace it in the line if it matters."
        )
    elif method in ("IdentityPass", "ThinMPolePass") and element.Length:
        yield f"{method} takes no particle through the Length of {{}}, so the line is that shorter."
    lost = ["a vertical BendingAngle"] * np.ravel(_get(element, "BendingAngle"))[1:].any().item()
    fringes = [_get(element, f"FringeQuad{theirs}") for _, theirs, _ in _SIDES]
    lost += ["fringeIntM0 and fringeIntP0"] * bool(2 in fringes and hasattr(element, "fringeIntM0"))
    for key in lost:
        yield f"Xsuite has no place for {key}: {{}} left without it."


def model_gaps(element: Any) -> Iterator[str]:
    """Where AT's magnet and the nearest of Xsuite's differ, to explain what the check finds."""
    method = element.PassMethod
    if _CONVERTERS.get(method) is not _bend:
        return
    normal, _ = _strengths(element)
    fringes = {int(_get(element, f"FringeBend{theirs}", 1)) for _, theirs, _ in _SIDES}
    is_expanded = method in ("BndMPoleSymplectic4Pass", "BendLinearPass")
    if is_expanded and element.BendingAngle and normal[:2].any():
        yield "AT leaves out the curvature's product with PolynomB in {}"
    if unknown := fringes - ({1} if method.startswith("Exact") else {0, 1, 2}):
        yield f"Xsuite has no edge like FringeBend method {min(unknown)} of {{}}"
    if method in ("BndMPoleSymplectic4E2Pass", "BndStrMPoleSymplectic4Pass"):
        yield f"{method} truncates what Xsuite has exactly in {{}}"
