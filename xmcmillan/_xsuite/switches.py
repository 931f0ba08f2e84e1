"""What puts a line at rest: radiation, spin, noise, excitations and scattering, switched off."""

from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import xtrack as xt

from . import private_names
from .lines import Element

_WITHOUT = ("XTRACK_MULTIPOLE_NO_SYNRAD", "XFIELDS_BB3D_NO_BEAMSTR", "XFIELDS_BB3D_NO_BHABHA")
_MODELS = ("_radiation_model", "_beamstrahlung_model", "_bhabha_model", "_spin_model")
_SCATTERING = "_tracking"  # xcoll's
_STAND_INS_FOR_RADIATION = tuple(
    f"{how}_{what}"
    for how in ("correlated", "uncorrelated")
    for what in ("rad_damping", "gauss_noise")
)


@cache
def _switches(cls: type) -> tuple[str, ...]:
    """The fields that are zero at rest."""
    if issubclass(cls, xt.Exciter):
        return ("nduration",)
    if issubclass(cls, xt.ACDipole):
        return ("volt",)
    if issubclass(cls, xt.LineSegmentMap):
        return _STAND_INS_FOR_RADIATION
    return (_SCATTERING,) * (_SCATTERING in getattr(cls, "_xofields", ()))


def switched_on(element: Element) -> list[str]:
    """Those of its fields that rest would change."""
    names = _switches(element.__class__)
    # In twiss mode an AC dipole is a steady gradient.
    is_steady = not names or getattr(element, "twiss_mode", False)
    return [] if is_steady else [name for name in names if getattr(element, name)]


def scatters(element: Element) -> bool:
    return _SCATTERING in switched_on(element)


def stop_scattering(element: Element) -> None:
    setattr(element, _SCATTERING, 0)


@private_names()
def radiation_is_on(line: xt.Line) -> bool:
    return any(getattr(line, model) for model in _MODELS[:3])


@private_names()
def spin_is_on(line: xt.Line) -> bool:
    return bool(line._spin_model)


def may_radiate(line: xt.Line) -> bool:
    """Whether the kernel holds radiation, tapering and spin, for any element or particle."""
    return not line.config.get(_WITHOUT[0])


@private_names()
def switch_off(
    line: xt.Line, elements: Collection[Element], keep_damping: bool = False, mean: bool = False
) -> Callable[[], None]:
    """Put a line of ours at rest. Returns what switches it on again.

    With `mean`, magnets go on radiating, but without the quanta.
    """
    fields: list[tuple[Any, str, Any]] = [(line, model, None) for model in _MODELS]
    for element in {id(e): e for e in elements if _switches(e.__class__)}.values():
        if not (keep_damping and isinstance(element, xt.LineSegmentMap)):
            fields += [(element, name, 0) for name in switched_on(element)]
    if mean:
        quantum = (e for e in elements if getattr(e, "radiation_flag", 0) in (2, 3))
        fields += [(element, "radiation_flag", 1) for element in quantum]
    before, config = [getattr(owner, name) for owner, name, _ in fields], dict(line.config)
    if may_radiate(line):
        line.config.update(dict.fromkeys(_WITHOUT[mean:], True))
    for owner, name, value in fields:
        setattr(owner, name, value)

    def switch_on() -> None:
        line.config.clear()
        line.config.update(config)
        for (owner, name, _), value in zip(fields, before, strict=True):
            setattr(owner, name, value)

    return switch_on


@contextmanager
def switched_off(
    line: xt.Line, elements: Collection[Element], mean: bool = False
) -> Iterator[None]:
    switch_on = switch_off(line, elements, mean=mean)
    try:
        yield
    finally:
        switch_on()
