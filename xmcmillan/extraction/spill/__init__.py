"""Ramps, and the spills that they give."""
