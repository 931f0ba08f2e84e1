"""The edge of the stable area: K's last closed curve, and the map's own manifolds."""
