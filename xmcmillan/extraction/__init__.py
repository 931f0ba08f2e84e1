"""Resonant extraction: the septum, the Steinbach diagram, and a designed spill."""

from .._lazy import lazy_names

_HOMES = {
    "Foil": "spill.foil",
    "GaussianBeam": "spill.beam",
    "Ramp": "spill.ramp",
    "Septum": "septum.foil",
    "Spill": "spill.result",
    "at_septum": "septum.foil",
    "design_ramp": "spill.design",
    "flatten_ramp": "spill.flatten",
    "hardt": "overlap",
    "install_knock_out": "spill.knock_out",
    "reduced_ring": "spill.reduction",
    "simulate_spill": "spill.simulation",
    "steinbach": "diagrams",
}
__all__ = list(_HOMES)
__getattr__ = lazy_names(__name__, _HOMES)
