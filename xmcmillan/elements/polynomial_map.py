"""The element of which a fast line is made."""

from __future__ import annotations  # so that help() shows the aliases, not their expansion

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt
from numpy.typing import ArrayLike

from .._xsuite.arrays import arrays_of, write_back
from ..algebra.linear import symplectic_form
from ..algebra.sparse import Sparse
from .base import LANES_HEADER, check_version
from .map_tables import HIGHEST_DEGREE, tables

FORMAT_VERSION = 1
OUTSIDE_MAP, REFUSED = -702, -703


class PolynomialMap(xt.BeamElement):
    """A stretch of a ring as one polynomial map. `fast_line` makes these.

    At either end, z = orbit @ (1, d, *k) + frame @ w, where z is (x, px, y, py), d is delta from
    the middle of its range, and k are the knobs, each scaled to run from -1 to 1. The polynomials
    are in (*w, d, *k). A particle outside the valid region keeps its coordinates and gets the
    state -702. While a knob is out of range, or the line radiates, every particle gets -703.

    Parameters
    ----------
    length
        [m]
    frames, orbits
        At the entrance and the exit: shapes (2, 4, 4), symplectic, and (2, 4, 2 + knobs).
    change
        Exponents (terms, 5 + knobs) and coefficients (terms, 5): the change of w, and by how much
        the path is shorter than the length [m], but for the part that the dispersion implies.
    generator
        Exponents and coefficients (terms, 1) of G, or None. With it, `change` is only a first
        guess: the change is S grad G at the mean of the two w, and dG/dd shortens the path.
    actions, deltas
        The valid region: the largest actions (Jx, Jy) [m], and the lowest and highest delta.
    chi, chi_width, beta0
        The reference's chi, how far its ratio to a particle's may be from 1, and, unless 0, the
        only beta0 for which the map holds.
    knobs
        Rows of name, lowest, highest and present value. Set them as ``knob_0``, ``knob_1``, ...
        Any beyond those of `orbits` do not act, and are only held to their range.
    """

    _xofields = {
        "length": xo.Float64,
        "refused": xo.Int64[1],
        "widest_vector": xo.Int64,  # [bits]
        "single_precision": xo.Int64,  # of `change`, on a CPU; only our own tiers ask for it
        "counts": xo.Int64[3],
        "steps": xo.Int64[:],
        "table": xo.Float64[:],
        "powers": xo.Int64[:],
        "variants": xo.Float64[:],
        "settings": xo.Float64[:],
        "definition": xo.String,  # Xsuite's pickles drop what an element keeps in Python
    }
    _extra_c_sources = [LANES_HEADER, Path(__file__).with_suffix(".h")]
    _tracks_series = True
    isthick = True
    allow_rot_and_shift = False
    allow_kernel_compilation = True

    def __init__(
        self,
        length: float = 0.0,
        frames: ArrayLike | None = None,
        orbits: ArrayLike | None = None,
        change: Sequence[ArrayLike] | None = None,
        generator: Sequence[ArrayLike] | None = None,
        actions: Sequence[float] = (0.0, 0.0),
        deltas: Sequence[float] = (0.0, 0.0),
        chi: float = 1.0,
        chi_width: float = 0.0,
        beta0: float = 0.0,
        knobs: Sequence[Sequence[Any]] = (),
        **kwargs: Any,
    ) -> None:
        check_version(self, kwargs.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
        if kwargs.get("_xobject") is not None:
            xt.BeamElement.__init__(self, **kwargs)
            return
        if frames is None or orbits is None or change is None:
            raise TypeError("PolynomialMap needs frames, orbits and change. Use xm.fast_line.")
        frames, orbits = np.array(frames, float), np.array(orbits, float)
        _check_frames(frames, orbits, len(knobs))
        explicit = _polynomial(change, orbits.shape[2] + 3, 5)
        implicit = None if generator is None else _polynomial(generator, orbits.shape[2] + 3, 1)
        (low, high), (jx, jy) = deltas, actions
        limits = (2 * jx, 2 * jy, (low + high) / 2, (high - low) / 2, chi, chi_width, beta0)
        fields = tables(explicit, implicit, frames, orbits, limits)
        definition = dict(frames=frames, orbits=orbits, change=explicit, generator=implicit)
        others = dict(actions=actions, deltas=deltas, chi=chi, chi_width=chi_width, beta0=beta0)
        xt.BeamElement.__init__(
            self,
            length=length,
            widest_vector=512,
            table=fields["variants"][0],
            **{name: array.ravel() for name, array in fields.items()},
            settings=np.array([row[1:] for row in knobs], float).ravel(),
            definition=json.dumps(
                definition | others | {"knobs": [row[0] for row in knobs]}, default=_as_list
            ),
            **kwargs,
        )
        self._follow_knobs(self._arrays())

    @property
    def num_terms(self) -> int:
        """The monomials that one evaluation takes."""
        return int(self._arrays()["counts"][:2].max())

    def _arrays(self) -> dict[str, np.ndarray]:
        return arrays_of(self, ("refused", "counts", "table", "powers", "variants", "settings"))

    def _settings(self) -> np.ndarray:
        """Rows of lowest, highest and present value."""
        return self._arrays()["settings"].reshape(-1, 3)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("knob_"):
            raise AttributeError(f"'PolynomialMap' object has no attribute {name!r}")
        return float(self._settings()[int(name[5:]), 2])

    def __setattr__(self, name: str, value: Any) -> None:
        if not name.startswith("knob_"):
            return super().__setattr__(name, value)
        arrays, number = self._arrays(), int(name[5:])
        row = arrays["settings"].reshape(-1, 3)[number]
        low, high, before = row.tolist()
        if value != before:
            row[2] = value
            self._follow_knobs(arrays)
        if not _within(low, high, value):
            raise ValueError(_refusal(json.loads(self.definition)["knobs"][number], low, high))

    def _follow_knobs(self, arrays: dict[str, np.ndarray]) -> None:
        """Sum the table for the present values, once for all particles."""
        rows, powers, table = (
            arrays["settings"].reshape(-1, 3).tolist(),
            arrays["powers"],
            arrays["table"],
        )
        arrays["refused"][0] = refused = not all(_within(*row) for row in rows)
        if len(powers) and not refused:
            variants = arrays["variants"].reshape(-1, len(table))
            live = len(powers) // len(variants)
            scaled = [(2 * value - low - high) / (high - low) for low, high, value in rows[:live]]
            np.dot((scaled ** powers.reshape(-1, live)).prod(axis=1), variants, out=table)
        write_back(self, arrays, ("refused", "table", "settings"))

    def to_dict(self, **options: Any) -> dict[str, Any]:
        saved = json.loads(self.definition)
        saved["knobs"] = [
            [name, *row]
            for name, row in zip(saved["knobs"], self._settings().tolist(), strict=True)
        ]
        head = {"__class__": "PolynomialMap", "format_version": FORMAT_VERSION}
        return head | {"length": float(self.length)} | saved

    def __repr__(self) -> str:
        saved = json.loads(self.definition)
        (jx, jy), (low, high) = saved["actions"], saved["deltas"]
        return (
            f"PolynomialMap({self.length:.6g} m, {self.num_terms} terms, "
            f"{'symplectic' if saved['generator'] else 'explicit'}, valid to Jx = {jx:.3g} m and "
            f"Jy = {jy:.3g} m, for delta from {low:.3g} to {high:.3g})"
        )


def set_together(maps: Sequence[PolynomialMap], places: np.ndarray) -> None:
    """Put the live knobs of these maps on a CPU at these places, from -1 to 1.

    It is far quicker than setting each knob of each, but leaves their record of it behind.
    """
    weights: dict[bytes, np.ndarray] = {}
    for arrays in (element._arrays() for element in maps):
        powers, table = arrays["powers"], arrays["table"]
        if (key := powers.tobytes()) not in weights:
            weights[key] = (places ** powers.reshape(-1, len(places))).prod(axis=1)
        np.dot(weights[key], arrays["variants"].reshape(-1, len(table)), out=table)


def _as_list(array: np.ndarray) -> Any:
    return array.tolist()


def _within(low: float, high: float, value: float) -> bool:
    slack = 1e-9 * (high - low)  # for a ramp whose last value is rounded
    return low - slack <= value <= high + slack


def _refusal(name: str, low: float, high: float) -> str:
    if name.startswith(("particles[", "element_refs[")):
        cause = f"The magnets of this fast line followed {name}, which is frozen into it"
        cure = "change it in the ring and build a new fast line"
    elif low == high:
        cause = f"The knob {name!r} is frozen into this fast line"
        cure = f"build one with knobs={{{name!r}: (lowest, highest)}}"
    else:
        cause = f"This fast line holds for {name} from {low:.6g} to {high:.6g} only"
        cure = "build one with a wider range"
    return f"{cause}. Set it back, or {cure}. Until then the line stops every particle."


def _check_frames(frames: np.ndarray, orbits: np.ndarray, knobs: int) -> None:
    form = symplectic_form(4)
    if frames.shape != (2, 4, 4) or not np.allclose(frames.mT @ form @ frames, form, atol=1e-10):
        raise ValueError("PolynomialMap: frames must be two symplectic 4 x 4 matrices.")
    if orbits.shape[:-1] != (2, 4) or not 2 <= orbits.shape[2] <= 2 + knobs:
        raise ValueError("PolynomialMap: orbits must have the shape (2, 4, 2 + knobs).")


def _polynomial(given: Sequence[ArrayLike], variables: int, outputs: int) -> Sparse:
    exponents = np.array(given[0], int).reshape(-1, variables)
    coefficients = np.array(given[1], float).reshape(-1, outputs)
    # The kernel trusts its stack's depth, and a file may claim anything.
    degree = exponents[:, :5].sum(axis=1, dtype=float).max(initial=0)
    if len(exponents) != len(coefficients) or (exponents < 0).any() or degree > HIGHEST_DEGREE:
        raise ValueError(
            f"PolynomialMap: each term needs coefficients, and a degree up to {HIGHEST_DEGREE}."
        )
    return Sparse(exponents, coefficients)
