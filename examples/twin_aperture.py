"""A sextupole against its McMillan twin by dynamic aperture, in one plane and in both."""

import matplotlib.pyplot as plt
import xtrack as xt

import xmcmillan as xm

figure, axes = plt.subplots(2, 2, figsize=(9, 7.5), layout="constrained")
for row, (qx, qy) in zip(axes, [(0.205, 0.31), (0.255, 0.23)], strict=True):
    elements = {
        "arc": xt.LineSegmentMap(qx=qx, qy=qy, betx=10.0, bety=10.0),
        # The twin's kick stays bounded, so a particle that strays is lost only on a wall.
        "pipe": xt.LimitEllipse(a=0.06, b=0.06),
        "sx": xt.Multipole(knl=[0, 0, 5.0]),
    }
    line = xt.Line(elements, particle_ref=xt.Particles(p0c=1e9))
    twin = line.copy()
    xm.swap_lens(twin, "sx")
    for ax, plane in zip(row, ("x", "xy"), strict=True):
        before, after = (xm.dynamic_aperture(ring, plane=plane) for ring in (line, twin))
        before.plot(ax, label="sextupole")
        after.plot(ax, label="McMillan sextupole")
        title = f"Tunes {qx}, {qy}: {after.area / before.area:.2f} times the area"
        ax.set_title(title, pad=24)
        print(f"{title} in plane {plane}")
figure.savefig("twin_aperture.png", dpi=90)
