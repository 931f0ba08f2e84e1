"""The parts of `design_ramp`."""
