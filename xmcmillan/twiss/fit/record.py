"""What a fitted result keeps of its fit, also in a file."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ... import _storage
from ...algebra.normalised import Frame, NormalisedMap
from ...algebra.taylor import TaylorMap, normalised_map, with_normalised

_FACTS = ("why", "miss", "islands_below", "is_bounded")


@dataclass(frozen=True, eq=False)
class Fit:
    turn: TaylorMap  # over the whole region, unlike a series
    why: str
    miss: float  # of the particles held out, in one turn against their amplitude
    islands_below: float  # the level under which K is not conserved; 0 if it is everywhere
    is_bounded: bool  # whether particles beyond the separatrix circle islands that are not covered

    def fields(self) -> dict[str, Any]:
        turn = normalised_map(self.turn)
        place = {"centre": turn.frame.origin, "frame": turn.frame.matrix, "map": _fields(turn)}
        return place | {name: getattr(self, name) for name in _FACTS}

    @classmethod
    def from_fields(cls, saved: dict[str, Any], like: TaylorMap) -> "Fit":
        frame = Frame(_storage.floats(saved["centre"]), _storage.floats(saved["frame"]))
        turn = labelled(_map_of(saved["map"], frame), like)
        return cls(turn, **{name: saved[name] for name in _FACTS})


def labelled(turn: NormalisedMap, like: TaylorMap) -> TaylorMap:
    """With the place of another map. Its own error shows against its second fit."""
    return replace(with_normalised(like, turn), error=np.zeros(turn.terms.degree + 1))


def _fields(turn: NormalisedMap) -> dict[str, Any]:
    core = turn.core and _fields(turn.core)
    return {"series": turn.series, "second": turn.second_fit, "reach": turn.reach, "core": core}


def _map_of(saved: dict[str, Any], frame: Frame) -> NormalisedMap:
    return NormalisedMap(
        frame,
        _storage.floats(saved["series"]),
        reach=saved["reach"],
        second_fit=_storage.floats(saved["second"]),
        core=saved["core"] and _map_of(saved["core"], frame),
    )
