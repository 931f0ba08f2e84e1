"""Nonlinear Twiss of the Delivery Ring at its septum, drawn over tracking."""

import numpy as np

import xmcmillan as xm

line = xm.lattices.delivery_ring()
nt = xm.nonlinear_twiss(line, order=8, at="ess1")
print(nt)
print("tune at x = 0.5 mm:", nt.tune_at(0.5e-3, 0))
nt.table().rows["sx.*"].cols["s beta k_3_0 k_2_1"].show()

line.cycle("ess1")  # the monitor records at the start of the line
particles = line.build_particles(x=np.linspace(0.2e-3, 1.6e-3, 8))
line.track(particles, num_turns=400, turn_by_turn_monitor=True)
nt.plot(tracked=line.record_last_track).figure.savefig("delivery_ring.png", dpi=110)
