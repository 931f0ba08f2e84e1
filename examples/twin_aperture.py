"""A sextupole against its McMillan twin by dynamic aperture, in one plane and in both."""

import matplotlib.pyplot as plt
import xtrack as xt

import xmcmillan as xm

figure, axes = plt.subplots(2, 2, figsize=(9, 7.5), layout="constrained")
for row, tune in zip(axes, (0.205, 0.28), strict=True):
    arc = xt.LineSegmentMap(qx=tune, qy=0.31, betx=10.0, bety=10.0)
    line = xt.Line(
        {"arc": arc, "sx": xt.Multipole(knl=[0, 0, 5.0])}, particle_ref=xt.Particles(p0c=1e9)
    )
    twin = line.copy()
    xm.swap_lens(twin, "sx")
    for ax, plane in zip(row, ("x", "xy"), strict=True):
        plain, better = (xm.dynamic_aperture(ring, plane=plane) for ring in (line, twin))
        plain.plot(ax, label="sextupole")
        better.plot(ax, label="McMillan sextupole")
        gain = better.area / plain.area
        ax.set_title(f"$Q_x$ = {tune}: {gain:.2f} times the area", pad=24)
        print(f"Qx = {tune}, plane {plane}: the twin has {gain:.2f} times the area")
figure.savefig("twin_aperture.png", dpi=90)
