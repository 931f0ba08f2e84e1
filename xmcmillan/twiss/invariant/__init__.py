"""The invariant K, its level curves, and action and angle on them."""
