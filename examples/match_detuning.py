"""Set three octupoles of the Delivery Ring to a wanted detuning matrix, as for Landau damping."""

import numpy as np
import xtrack as xt

import xmcmillan as xm

WANTED = {"det_xx": 1000.0, "det_xy": -500.0, "det_yy": 1000.0}  # [1/m]; det_yx equals det_xy

line = xm.lattices.delivery_ring()
twiss = line.twiss4d()
# The three are independent if they sit where x is widest, where y is, and where the beam is round.
flatness = np.log(twiss.betx / twiss.bety)
rows = {"x": flatness.argmax(), "y": flatness.argmin(), "round": np.abs(flatness).argmin()}
places = []
for name, row in rows.items():
    line[f"k3l_{name}"] = 0.0
    line.env.new(f"octupole_{name}", xt.Multipole, knl=[0, 0, 0, f"k3l_{name}"])
    places.append(line.env.place(f"octupole_{name}", at=twiss.s[row]))
line.insert(places)
print("From the sextupoles:", {name: round(value) for name, value in xm.detuning(line).items()})

action = xm.ActionNonlinearTwiss(line)
match = line.match(
    vary=xt.VaryList([f"k3l_{name}" for name in rows], step=1.0),
    targets=[action.target(name, value, tol=1e-3) for name, value in WANTED.items()],
)
match.target_status()
match.vary_status()
