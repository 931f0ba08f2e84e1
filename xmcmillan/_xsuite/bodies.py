"""Elements as the bytes that xtrack's kernels read.

Equal bytes are one and the same map, and a copy of them is out of the reach of any knob. So they
serve as the key of a memo and as a snapshot, for far less than copying an element costs.
"""

import struct
from functools import cache
from math import atan
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import xobjects as xo
import xtrack as xt

from ..errors import PhysicsError
from .lines import Element, is_slice, own_context
from .names import MISALIGNMENT

_SWITCHED_OFF = ("voltage", "harmonic", "radiation_flag")
_POLES = {"k1": 1, "k1s": 1, "k2": 2, "k2s": 2, "k3": 3, "k3s": 3}
_POLE_ARRAYS = ("knl", "ksl", "knl_rel", "ksl_rel", "kn", "ks")
_MODELS = ("model", "integrator", "num_multipole_kicks", "edge_entry_model", "edge_exit_model")
_SUMMED_POLES = 6
_ZERO, _FULL_EDGE, _DIPOLE_EDGE, _STRAIGHT_BODY = bytes(8), 1, 2, 2


class Body(NamedTuple):
    cls: Any
    data: bytes  # of a slice: its own, and then its parent's


class _Layout(NamedTuple):
    scalars: dict[str, int]  # offsets; a slice's parent's fields count as its own
    arrays: list[tuple[int, int, bool]]  # of multipoles: origin, offset, and if that is a pointer
    is_slice: bool
    movable: bool
    switches: list[int]  # offsets of what `static` sets to zero


@cache
def _layout(cls: Any) -> _Layout:
    sliced, own = is_slice(cls), cls._XoStruct
    parts = [(own, 0), (own._parent.ftype._reftype, own._size)] if sliced else [(own, 0)]
    scalars, arrays = {}, []
    for part, origin in parts:
        for field in part._fields:
            if field.ftype._size is not None:
                scalars[field.name] = origin + field.offset
            elif field.name in _POLE_ARRAYS:
                arrays.append((origin, field.offset, field.is_reference))
    moved = getattr(cls, "rot_and_shift_from_parent", False) or cls.allow_rot_and_shift
    is_ours = getattr(cls, "_tracks_series", False)  # an electron lens's voltage is no RF
    switches = [scalars[name] for name in _SWITCHED_OFF if name in scalars and not is_ours]
    return _Layout(scalars, arrays, sliced, bool(moved), switches)


def stored_bytes(element: Element) -> bytes:
    held = element._xobject
    if isinstance(held._buffer.context, xo.ContextCpu):
        return held._buffer.buffer[held._offset : held._offset + held._size].tobytes()
    return bytes(held._buffer.to_bytearray(held._offset, held._size))


def raw_body(element: Element, parents: dict[str, Element]) -> Body:
    cls: Any = type(element)
    data = stored_bytes(element)
    if _layout(cls).is_slice:  # its first word is the distance to its parent
        data = struct.pack("q", len(data)) + data[8:] + stored_bytes(parents[element.parent_name])
    return Body(cls, data)


def _get(body: Body, name: str, kind: str = "d") -> Any:
    offset = _layout(body.cls).scalars.get(name)
    return 0 if offset is None else struct.unpack_from(kind, body.data, offset)[0]


def _with(body: Body, values: dict[str, bytes]) -> Body:
    data, scalars = bytearray(body.data), _layout(body.cls).scalars
    for name in values.keys() & scalars.keys():
        data[scalars[name] : scalars[name] + 8] = values[name]
    return Body(body.cls, bytes(data))


def static(body: Body) -> Body:
    """The element as the series kernels take it: with its RF off, for which they have no flag."""
    if _get(body, "_tpsa_enabled", "b"):
        raise PhysicsError(
            "A knob of the line is a power series. Set it to a number, and call "
            "line.disable_tpsa_elements()."
        )
    if body.cls is xt.DipoleEdge:
        return _as_magnet_edge(body)
    if all(body.data[at : at + 8] == _ZERO for at in _layout(body.cls).switches):
        return body
    return _with(body, dict.fromkeys(_SWITCHED_OFF, _ZERO))


@cache
def _blank_edge() -> Body:
    return raw_body(xt.MagnetEdge(kn=[0.0], ks=[0.0], k_order=0, _context=own_context()), {})


def _as_magnet_edge(edge: Body) -> Body:
    """A DipoleEdge has no series kernel, but its twin has."""
    model, k, angle = _get(edge, "model", "q"), _get(edge, "k"), _get(edge, "e1")
    numbers = {name: _get(edge, name) for name in MISALIGNMENT}
    if model == _FULL_EDGE:
        model = _DIPOLE_EDGE
        numbers |= {"half_gap": _get(edge, "hgap"), "fringe_integral": _get(edge, "fint")}
    else:  # the linear model reads nothing but r21 = k tan(e1) and r43 = -k tan(e1 + e1_fd)
        k, angle = 1.0, atan(_get(edge, "r21"))
        numbers["face_angle_feed_down"] = -atan(_get(edge, "r43")) - angle
    values = {name: struct.pack("d", v) for name, v in (numbers | {"face_angle": angle}).items()}
    values["model"] = struct.pack("q", model)
    values["is_exit"] = struct.pack("q", _get(edge, "side", "q"))
    twin = _with(_blank_edge(), values)
    at = _array_starts(twin)[0] + 16
    return Body(twin.cls, twin.data[:at] + struct.pack("d", k) + twin.data[at + 8 :])


@cache
def _misalignment_reader(cls: Any) -> tuple[int, itemgetter]:
    """Where the eight numbers start, side by side, and what puts them in our order."""
    offsets = [_layout(cls).scalars[name] for name in MISALIGNMENT]
    return min(offsets), itemgetter(*((offset - min(offsets)) // 8 for offset in offsets))


def aligned(body: Body) -> tuple[Body, tuple[float, ...] | None]:
    """The element put straight; and, if it was not, its `MISALIGNMENT`."""
    layout, cls = _layout(body.cls), body.cls
    if "rot_shift_anchor" not in layout.scalars:
        return body, None
    start, ordered = _misalignment_reader(cls)
    moves = ordered(struct.unpack_from("8d", body.data, start))
    if any(moves[3:6]) and "h" in layout.scalars and not cls._isthick:
        return body, None  # xtrack refuses most of these thin slices, and only it knows which
    straight = Body(cls, body.data[:start] + 8 * _ZERO + body.data[start + 64 :])
    if layout.is_slice:
        straight = _with(straight, {"slice_offset": _ZERO})
        moves = (*moves[:7], moves[7] - _get(body, "slice_offset"))
    return straight, moves if layout.movable and any(moves[:7]) else None


def is_thick(body: Body) -> bool:
    return bool(_get(body, "isthick", "q") > 0 if body.cls is xt.Multipole else body.cls._isthick)


def geometry(body: Body) -> tuple[float, float, float]:
    """Its length along the line [m], and the angle and curvature [1/m] of its frame."""
    layout = _layout(body.cls)
    weight = _get(body, "weight") if layout.is_slice else 1.0
    length = _get(body, "length") * weight if is_thick(body) else 0.0
    curved = "h" in layout.scalars
    return (length, _get(body, "angle") * weight, _get(body, "h")) if curved else (length, 0, 0)


def _array_starts(body: Body) -> list[int]:
    """An array is its size in bytes, its length, and its items."""
    return [
        origin + (struct.unpack_from("q", body.data, origin + offset)[0] if pointer else offset)
        for origin, offset, pointer in _layout(body.cls).arrays
    ]


def field_degree(body: Body) -> int:
    """The degree by which each of its fields has shown in its map: 2 for a sextupole."""
    degree = max((n for name, n in _POLES.items() if _get(body, name)), default=0)
    for start in _array_starts(body):
        (count,) = struct.unpack_from("q", body.data, start + 8)
        used = len(body.data[start + 16 : start + 16 + 8 * count].rstrip(b"\0"))
        if used > 8 * (degree + 1):  # but it may be a negative zero
            poles = np.flatnonzero(np.frombuffer(body.data, float, count, start + 16))
            degree = max(degree, int(poles.max(initial=0)))
    return degree + 2 * _has_fringe(body)


def settings_and_strengths(cls: Any, data: list[bytes]) -> tuple[bytes, np.ndarray]:
    """For bodies of one class and size: their models, and the sums of |k2 l|, |k3 l| and so on."""
    words, scalars = np.frombuffer(b"".join(data)).reshape(len(data), -1), _layout(cls).scalars
    sums = np.zeros(_SUMMED_POLES)
    for name in _POLES.keys() & scalars.keys():
        strengths = words[:, scalars[name] // 8] * words[:, scalars["length"] // 8]
        sums[_POLES[name]] += np.abs(strengths).sum()
    for start in _array_starts(Body(cls, data[0])):
        count = min(struct.unpack_from("q", data[0], start + 8)[0], _SUMMED_POLES)
        sums[:count] += np.abs(words[:, start // 8 + 2 :][:, :count]).sum(axis=0)
    return words[:, [scalars[n] // 8 for n in _MODELS if n in scalars]].tobytes(), sums[2:]


def _has_fringe(body: Body) -> bool:
    scalars = _layout(body.cls).scalars
    return body.cls in (xt.MagnetEdge, xt.MultipoleEdge) or any(
        _get(body, f"edge_{end}_active", "q")
        and (f"edge_{end}_model" not in scalars or _get(body, f"edge_{end}_model", "q") == 1)
        for end in ("entry", "exit")
    )


def closed_form_bends(body: Body) -> list[Body]:
    """A thick bend with its dipole field in closed form, the cheapest to cross first.

    Its other fields get one kick, a few Yoshida steps, or the kicks that they have. Empty for any
    other element, and for a bend that is in closed form already.
    """
    # The closed form divides by k0. Only a curved body with such a field keeps its digits.
    curved = is_thick(body) and _get(body, "rbend_model", "q") != _STRAIGHT_BODY
    if not (curved and 0 < abs(_get(body, "h")) < 10 * abs(_get(body, "k0"))):
        return []
    twins = [_with(body, settings) for settings in _closed_forms()]
    return [] if twins[-1] == body else twins


@cache
def _closed_forms() -> list[dict[str, bytes]]:
    def stored(**settings: Any) -> dict[str, bytes]:
        bend = raw_body(xt.Bend(length=1.0, _context=own_context(), **settings), {})
        return {name: struct.pack("q", _get(bend, name, "q")) for name in settings}

    steps = [("uniform", 1), ("yoshida-6", 7), ("yoshida-6", 14), ("yoshida-6", 28)]
    fewer = [stored(integrator=name, num_multipole_kicks=kicks) for name, kicks in steps]
    return [stored(model="bend-kick-bend") | settings for settings in (*fewer, {})]


def is_thin_kick(body: Body) -> bool:
    """Whether it only adds a polynomial in x and y to the momenta."""
    name = body.cls.__name__
    if body.cls is xt.Multipole:
        thin = _get(body, "isthick", "q") <= 0
    else:
        thin = name.startswith("ThinSlice") and not name.endswith(("Entry", "Exit", "Cavity"))
    # A tilt, or a shift along the beam, would add a drift.
    return thin and not any(_get(body, move) for move in MISALIGNMENT[2:6])


def is_drift(body: Body) -> bool:
    return body.cls in (xt.Drift, xt.DriftExact, xt.DriftSlice, xt.DriftExactSlice)
