"""Put a McMillan lens and a map extractor into a lattice, and compare the map with theory."""

import xtrack as xt

import xmcmillan as xm

env = xt.Environment()
env.set_particle_ref("proton", p0c=1e9)
env.new("qf", xt.Quadrupole, length=0.4, k1=1.0)
env.new("qd", xt.Quadrupole, length=0.4, k1=-0.9)
env.new("gap", xt.Drift, length=2.0)
line = env.new_line(components=["qf", "gap", "qd", "gap"] * 6)

env["k"] = 2.0
lens = xm.install_lens(line, "lens", at=1.0, k2l="k")
line.insert("probe", xm.OneTurnMapExtractor(), at=6.0)

one_turn = line["probe"].extract(line, order=5)
print(lens.mcmillan_map)
print(xm.nonlinear_twiss(one_turn, order=2))
