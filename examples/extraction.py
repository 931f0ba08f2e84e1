"""What the septum sees, and how the stable area shrinks along the ramp."""

import numpy as np

import xmcmillan as xm

line = xm.lattices.delivery_ring()
septum = xm.extraction.at_septum(line, -12.5e-3, at="ess1", thickness=50e-6)
print(septum)
septum.plot().figure.savefig("septum.png")

ramp = xm.scan(line, {"k1l_ramp": np.linspace(4e-4, 5.6e-3, 12)}, at="ess1")
ramp.plot("area", x="tune").figure.savefig("stable_area.png")
