"""Every way to write an aperture, against the particles that MAD-X's tracking loses."""

from contextlib import chdir

import numpy as np
import pytest
from cpymad.madx import Madx
from madx_rings import load_text

import xmcmillan as xm

POLYGON = "aper_vx={.035, 0, -.03, 0, .005}, aper_vy={0, .03, 0, -.035, -.005}"
BOX = "apertype=rectangle, aperture={.03, .015}"
SHAPES = [
    "circle, aperture={.03}",
    "circle, aperture=.03",
    "circle, aperture={0}",
    "circle, aperture={-.03}",
    "ellipse, aperture={.03, .02}",
    "ellipse, aperture={.03}",
    "ellipse, aperture={0, .02}",
    "rectangle, aperture={.03}",
    "rectangle, aperture={0, .02}",
    "rectangle, aperture={.03, -.02}",
    "rectangle",
    "RECTANGLE, aperture={.03, .02}",
    '"rectangle", aperture={.03, .02, .01, .01}',
    "rectcircle, aperture={.03, .02, .032}",
    "rectcircle, aperture={0, .02, .032}",
    "lhcscreen, aperture={.03, .02}",
    "rectellipse, aperture={.03, .02, .035, .025}",
    "rectellipse, aperture={.03, .02}",
    "rectellipse, aperture={0, 0, .035, .025}",
    "racetrack, aperture={.03, .02, .015, .01}",
    "racetrack, aperture={.03, .02, 0, .01}",
    "racetrack, aperture={.03, .02, .05, .01}",
    "racetrack, aperture={.03, .02, .01, -1}",
    "racetrack, aperture={0, 0, .03, .02}",
    "racetrack, aperture={0, .02, .01, .01}",
    "octagon, aperture={.035, .025, .3, 1.1}",
    "octagon, aperture={.035, .025, 0, 1.1}",
    "octagon, aperture={.035, .025, .3, pi/2}",
    "octagon, aperture={.035, .025, 0, pi/2}",
    "octagon, aperture={.035, .025}",
    "octagon, aperture={.035, .025, -1, 1.1}",
    "octagon, aperture={.035, .025, 1.1, .3}",
    "octagon, aperture={.035, .025, .2, .4}",
    "octagon, aperture={.035, .025, .8, 1.2}",
    '"shape.txt"',
    '"shape"',
    '"shape.txt", aperture={.005, .005}, aper_offset={.004, -.003}',
    f"circle, aperture={{.003}}, {POLYGON}",
]
FORMS = [f"marker, apertype={shape}" for shape in SHAPES] + [
    "marker, aperture={.03}",
    f"marker, {POLYGON}",
    "marker, aper_vx={.03, 0, -.03, .03}, aper_vy={0, -.03, .02, 0}",  # clockwise, and closed
    f"multipole, {POLYGON}, tilt=.4, aper_offset={{.004}}",
    "marker, apertype=ellipse, aperture:={.02*k, .01*k}, aper_offset:={.004*k, 0}",
    f"marker, {BOX}, aper_tol={{.01, .01, .01}}",
    f"marker, {BOX}, aper_tilt=.4, aper_offset={{.01, .004}}",
    f"multipole, {BOX}, tilt=.4, aper_offset={{.01, .004}}",
    f"monitor, l=.1, {BOX}",
    f"quadrupole, l=.1, k1=1, {BOX}, tilt=.4",
    f"quadrupole, l=.1, k1=1, k1s=1, {BOX}",
    f"sbend, l=.1, angle=.001, {BOX}, tilt=.4",
    f"collimator, l=.1, {BOX}, tilt=.4",
    f"hkicker, {BOX}, tilt=.4",
    f"multipole, {BOX}, dx=.004, dy=-.003, dpsi=.2",
    f"beambeam, {BOX}",
    "rcollimator, xsize=.03, ysize=.02",
    "ecollimator, xsize=.03, ysize=.02",
    "parent",
    "parent, aperture={.02, .03}",
    "changed",
    f"moved, {BOX}, aper_offset={{.01, .004}}, tilt=.4",
]
JOB = "\n".join(
    [
        f"beam, particle=proton, pc=2; k = 1; parent: marker, {BOX}; moved: multipole;",
        "changed: marker; changed, apertype=ellipse, aperture={.03, .02};",
        *(f"e{i}: {text}; m{i}: marker;" for i, text in enumerate(FORMS)),
        *(f"s{i}: sequence, l=1; e{i}, at=.5; endsequence;" for i in range(len(FORMS))),
        f"ring: sequence, l={len(FORMS)};",
        *(f"m{i}, at={i}; e{i}, at={i + 0.5};" for i in range(len(FORMS))),
        "endsequence;",
    ]
)
ERRORS = """select, flag=error, clear; select, flag=error, class=moved;
    ealign, dx=2e-3, dy=-3e-3, dpsi=.2, arex=4e-3, arey=-2e-3;"""
X, Y = np.random.default_rng(1).uniform(-0.04, 0.04, (2, 300))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("apertures")
    for name in ("shape.txt", "shape"):
        (folder / name).write_text("0.05 0\n0 0.03\n-0.04 0\n0 -0.05\n")
    return folder


def lost_in_madx(madx, i):
    starts = "".join(f"start, x={x}, y={y};" for x, y in zip(X, Y, strict=True))
    madx.input(f"use, sequence=s{i}; {ERRORS} track, onepass, aperture, onetable, recloss;")
    madx.input(f"{starts} run, turns=1, maxaper={{100, 1, 100, 1, 1, 1}}; endtrack;")
    return set(madx.table.trackloss.number - 1)


def test_the_line_loses_the_particles_that_madx_loses(folder):
    with pytest.warns(xm.PhysicsWarning) as caught:
        line = load_text(f"{JOB} use, sequence=ring; {ERRORS}", folder)
    assert [str(warning.message).split()[3] for warning in caught] == ["aper_tilt", "xsize"]
    line["k"] = 1.5
    marks = [line.element_names.index(f"m{i}") for i in range(len(FORMS))] + [len(line)]
    differing, stopping = [], 0
    with chdir(folder), Madx(stdout=False) as madx:
        madx.input(f"{JOB} k = 1.5;")
        for i, form in enumerate(FORMS):
            particles = line.build_particles(x=X, y=Y)
            line.track(particles, ele_start=marks[i], num_elements=marks[i + 1] - marks[i])
            ours, theirs = set(particles.particle_id[particles.state <= 0]), lost_in_madx(madx, i)
            differing += [(form, len(ours), len(theirs))] * (ours != theirs)
            stopping += 20 < len(theirs) < 280
    assert not differing and stopping > 50


def test_a_shape_that_reaches_beyond_its_polygon_is_told(tmp_path):
    square = "aper_vx={.01, -.01, -.01, .01}, aper_vy={.01, .01, -.01, -.01}"
    wall = f"wall: marker, apertype=rectangle, aperture={{.02, .01}}, {square};"
    with pytest.warns(xm.PhysicsWarning, match="polygon of wall.*leaves out 50%"):
        load_text(f"beam; {wall} d: drift, l=1; ring: line=(wall, d);", tmp_path)
