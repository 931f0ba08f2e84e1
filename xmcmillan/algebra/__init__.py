"""Polynomials, maps and their orbits. Nothing here knows a line."""
