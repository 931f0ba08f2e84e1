"""From a line to its one-turn map: the closed orbit, power series and probes."""
