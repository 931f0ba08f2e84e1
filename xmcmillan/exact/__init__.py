"""McMillan maps in closed form. NumPy and SciPy only."""

from .mcmillan import McMillanMap

__all__ = ["McMillanMap"]
