"""What we know of xtrack's element classes. Any class that is not named here is probed."""

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import xtrack as xt

from . import private_names

_MAGNETS = ("Bend", "RBend", "Quadrupole", "Sextupole", "Octupole")
# The classes whose power-series kernels tests/test_series_classes.py compares with tracking.
# xtrack has more, but those of RFMultipole and CrabCavity leave out the transverse kick.
_SERIES = (
    *("Drift", "DriftExact", "DriftSlice", "DriftExactSlice", "Device", "ThickSliceDevice"),
    *("Magnet", "MagnetEdge", "MultipoleEdge", "DipoleEdge", "Wedge"),
    *("UniformSolenoid", "ThickSliceUniformSolenoid", "DriftSliceCrabCavity"),
    *("Translation", "Rotation", "XYShift", "SRotation", "XRotation", "YRotation"),
    *("ReferenceEnergyIncrease", "ReferenceEnergyChange"),
    *(
        f"{part}{whole}"
        for part in ("", "ThickSlice", "ThinSlice", "DriftSlice")
        for whole in (*_MAGNETS, "Multipole", "Cavity")
    ),
    *(
        f"ThinSlice{whole}{end}"
        for whole in (*_MAGNETS, "UniformSolenoid")
        for end in ("Entry", "Exit")
    ),
)
_IDLE = (
    *("Marker", "ParticlesMonitor", "LastTurnsMonitor", "MultiElementMonitor"),
    *("BeamPositionMonitor", "BeamSizeMonitor", "BeamProfileMonitor"),
)
# Fields that never touch the energy or read the time, but have no series kernel.
_OTHER_MAGNETS = (
    *("Solenoid", "VariableSolenoid", "SimpleThinBend", "SimpleThinQuadrupole", "DipoleFringe"),
    "Misalignment",
)
_MAPS = ("LineSegmentMap", "FirstOrderTaylorMap", "SecondOrderTaylorMap")
EXCITERS = (xt.Exciter, xt.ACDipole)
_APERTURES = ("LimitRect", "LimitEllipse", "LimitRectEllipse", "LimitRacetrack", "LimitPolygon")


@cache
def _classes(names: tuple[str, ...]) -> frozenset[type]:
    return frozenset(getattr(xt, name) for name in names if hasattr(xt, name))


def series_classes() -> frozenset[type]:
    return _classes(_SERIES)


@cache
def role_of(cls: type) -> str:
    """How a class is crossed: "idle", "series", "lens" (ours), "aperture" or "probed"."""
    if cls in _classes(_IDLE) or getattr(cls, "_is_passive", False):
        return "idle"
    if getattr(cls, "_tracks_series", False):
        return "lens"
    if cls in _classes(_APERTURES):
        return "aperture"
    return "series" if cls in series_classes() else "probed"


@cache
def part_in_fast_line(cls: type) -> str:
    """One of "marker", "drift", "magnet", "map" (a magnet if it is steady), "aperture", "kept"."""
    name = cls.__name__
    if cls in _classes(_APERTURES):
        return "aperture"
    if cls in _classes(_MAPS):
        return "map"
    if cls is xt.Marker:
        return "marker"
    if cls not in _classes(_SERIES + _OTHER_MAGNETS) or changes_reference(cls):
        return "kept"
    if name.startswith("Drift") or name.endswith("Device"):
        return "drift"
    return "kept" if name.endswith("Cavity") else "magnet"


def changes_reference(cls: type) -> bool:
    return cls in (xt.ReferenceEnergyIncrease, xt.ReferenceEnergyChange)


def is_aperture(element: object) -> bool:
    """Whether the tracker's flag for apertures switches it off."""
    return isinstance(element, tuple(_classes(_APERTURES)))


def is_space_charge(element: object) -> bool:
    return type(element).__name__ in ("SpaceChargeBiGaussian", "SpaceCharge3D")


def is_frozen_space_charge(element: object) -> bool:
    is_gaussian = type(element).__name__ == "SpaceChargeBiGaussian"
    return is_gaussian and not element.iscollective  # type: ignore[attr-defined]


@private_names()
def profile_of(kick: Any) -> tuple[float, float, dict[str, Any]]:
    """Of its line density: the peak [1/m], the middle [m], and the shape as `GaussianKick`'s."""
    profile = kick.longitudinal_profile
    flatness = 1 - profile.q_parameter
    shape = {
        "support": [profile._support_min, profile._support_max],
        "width": profile.beta_param**-0.5,
        "flatness": flatness * (abs(flatness) >= profile.q_tol),
    }
    return profile.number_of_particles / shape["width"] / profile._cq_param, profile.z0, shape


def is_rf(element: object) -> bool:
    return isinstance(element, xt.Cavity) and bool(element.frequency or element.harmonic)


class RfSystem(NamedTuple):
    frequency: float  # [Hz]
    voltage: float  # [V]
    is_absolute: bool  # whether its phase follows the clock, and not the reference particle


def rf_systems(elements: Sequence[Any], period: float) -> list[RfSystem]:
    """Of those that are powered, in a ring whose turn takes `period` [s]."""
    found = []
    for element in elements:
        if isinstance(element, xt.LineSegmentMap):
            pairs = zip(element.frequency_rf, element.voltage_rf, strict=False)
            found += [RfSystem(abs(f), abs(v), False) for f, v in pairs]
        elif isinstance(element, xt.Cavity | xt.RFMultipole):
            frequency = element.frequency + getattr(element, "harmonic", 0) / (
                period or float("inf")
            )
            is_absolute = bool(getattr(element, "absolute_time", False))
            found.append(RfSystem(abs(frequency), abs(element.voltage), is_absolute))
    return [rf for rf in found if rf.frequency and rf.voltage]


def is_excitation(element: object) -> bool:
    """Whether it shakes the beam. In twiss mode an AC dipole is a steady gradient instead."""
    return isinstance(element, EXCITERS) and not getattr(element, "twiss_mode", False)


def excitations(names: Sequence[str], elements: Sequence[object]) -> tuple[str, ...]:
    if not any(issubclass(cls, EXCITERS) for cls in set(map(type, elements))):
        return ()
    return tuple(name for name, e in zip(names, elements, strict=False) if is_excitation(e))
