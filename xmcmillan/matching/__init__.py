"""Matching a line: nonlinear targets for ``line.match``, and lenses that fit its optics."""
