"""Match the tune as usual, look at the nonlinear Twiss, and then match the stable area."""

import xtrack as xt

import xmcmillan as xm

line = xm.lattices.delivery_ring()
ramp, tune = xt.Vary("k1l_ramp", step=1e-6), xt.Target("qx", 9.655, tol=1e-7)
line.match(method="4d", vary=ramp, targets=tune)
print(xm.nonlinear_twiss(line, at="ess1"))

area = xm.ActionNonlinearTwiss(line, at="ess1").target("area", 3e-6, tol=1e-10)
line.match(method="4d", vary=[ramp, xt.Vary("k2l_b", step=1e-4)], targets=[tune, area])
print(xm.nonlinear_twiss(line, at="ess1"))
