"""Approximate invariants and what follows from them."""
