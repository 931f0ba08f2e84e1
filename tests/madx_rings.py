"""Small rings as MAD-X input."""

from pathlib import Path

import xmcmillan as xm

# The lines are laid out when they are used, so x and b may be defined anew after this.
RING = """beam, particle=proton, pc=2;
qf: quadrupole, l=0.4, k1=0.83;
qd: quadrupole, l=0.4, k1=-0.71;
d: drift, l=0.8;
sf: multipole, knl={0,0,0.6};
b: sbend, l=2, angle=pi/8;
x: marker;
cell: line=(qf,d,b,d,sf,qd,d,b,d,x);
ring: line=(8*cell);
"""

# Two equal thick sextupoles, half a betatron period apart in both planes.
THICK_SEXTUPOLES = """beam, particle=electron, pc=3;
f: multipole, knl={0, sqrt(2)/2};
g: multipole, knl={0, -sqrt(2)/2};
u: multipole, knl={0, 0.55};
v: multipole, knl={0, -0.42};
s: sextupole, l=0.3, k2:=ks; ks = 100;
d: drift, l=2;
h: drift, l=0.85;
plain: line=(f, d, g, d);
with: line=(f, h, s, h, g, d);
ring: line=(with, plain, with, plain, u, d, v, d);
"""


def load_text(text, folder=Path(), **options):
    (folder / "job.madx").write_text(text)
    return xm.load(folder / "job.madx", **options)


def tunes(line):
    twiss = line.twiss4d(chrom=False)
    return twiss.qx, twiss.qy
