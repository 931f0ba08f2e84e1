"""What we know of xtrack's element classes. Any class that is not named here is probed."""

from functools import cache

import xtrack as xt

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


def is_excitation(element: object) -> bool:
    """Whether it shakes the beam. In twiss mode an AC dipole is a steady gradient instead."""
    return isinstance(element, EXCITERS) and not getattr(element, "twiss_mode", False)
