"""Lattice files, and the options that change them."""
