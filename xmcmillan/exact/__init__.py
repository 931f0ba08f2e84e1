"""McMillan maps in closed form, and their use as approximants. NumPy and SciPy only."""

from .._lazy import public_names
from .approximants import ThinLensRing, approximant
from .axial import AxialMcMillanMap
from .estimators import estimate_orbit
from .hamiltonians import CompanionHamiltonian
from .lissajous import lissajous_area
from .mcmillan import McMillanMap

__all__ = [
    "AxialMcMillanMap",
    "CompanionHamiltonian",
    "McMillanMap",
    "ThinLensRing",
    "approximant",
    "estimate_orbit",
    "lissajous_area",
]
__dir__ = public_names(__name__)
