"""Scans over knobs, momenta and error seeds."""
