"""Resonant extraction: the septum, the Steinbach diagram, and a designed spill."""

from .._lazy import lazy_names

_HOMES = {
    "Ramp": "ramp",
    "Septum": "septum",
    "Spill": "spill_result",
    "at_septum": "septum",
    "design_ramp": "ramp",
    "hardt": "diagrams",
    "reduced_ring": "reduction",
    "simulate_spill": "spill",
    "steinbach": "diagrams",
}
__all__ = list(_HOMES)
__getattr__ = lazy_names(__name__, _HOMES)
