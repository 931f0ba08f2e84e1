"""The invariant fitted to tracked particles, where a series about the orbit does not reach."""
