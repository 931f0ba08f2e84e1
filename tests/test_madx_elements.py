"""Each kind of MAD-X element, and its errors, against MAD-X's own transfer map."""

import numpy as np
import pytest
from cpymad.madx import Madx
from madx_rings import load_text

import xmcmillan as xm

# Strengths follow the knob k.
ELEMENTS = [
    "sbend, l=1, angle=.2, e1=.1, e2=.05, fint=.3, fintx=.1, hgap=.02, k1:=.2*k, k2=1, tilt=.3",
    "sbend, l=1, angle=.2, k0:=.2003*(k-1)*2, e1=.1, fint:=k/3, fintx=-1, hgap=.05",
    "sbend, l=1, angle=.2, e1=.15, e2=.15, kill_ent_fringe=true, h1=9, h2:=3*k",
    "rbend, l=1, angle=.2, e1=.03, k1:=-.2*k, h1=-2, kill_exi_fringe=true",
    "rbend, l=1, angle=.1, tilt=pi/2",
    "quadrupole, l=1, k1:=.3*k, k1s=.2, tilt=.1, ktap=.01",
    "quadrupole, l=.5, k1=-.3, dx:=2e-4*k, dpsi=.01, dtheta=1e-4",
    "sextupole, l=.3, k2:=3*k, k2s=2",
    "octupole, l=.3, k3:=3000*k, k3s=200",
    "multipole, l=.3, knl:={0, .1*k, 2}, ksl={0, .05, 1}, tilt=.2",
    "multipole, knl={.03, .1}, lrad=.3",
    "multipole, ksl={.03}, lrad=.3",
    "multipole, knl:={.0101*k}, angle=.015, lrad=.3",
    "solenoid, l=1, ks:=.3*k",
    "solenoid, ks=.3, ksi:=.2*k",
    "rfcavity, l=1, harmon=2",
    "elseparator, l=1, ex:=.1*k, ey=.05, tilt=.1",
    "hkicker, l=1, kick:=1e-4*k, tilt=.2",
    "vkicker, vkick:=1e-4*k",
    "kicker, l=.5, hkick=1e-4, vkick=2e-4, cvkick=1e-4",
    "dipedge, h=.3, e1:=.1*k, fint:=.3*k, hgap=.02, tilt=.2",
    "nllens, knll:=1e-5*k, cnll=.02",
    "rfmultipole, knl:={1e-4, .1*k}, ksl={2e-4, .05}, pnl={.1, .2}, psl={.05, .3}, freq=1e-6",
    "crabcavity, volt:=.2*k, freq=1e-6, lag=.1, tilt=.3",
    "beambeam, sigx=.001, sigy=.002, xma=.001, yma=-.002, charge:=-2*k",
    "beambeam, sigx=.001, sigy=.001, bbdir=1, npart=3e11",
    "wire, l=1, current:={200*k, -50}, l_phy={1, .5}, l_int={1, 2}, xma={.03, 0}, yma={.01, .02}",
    "translation, dx:=1e-4*k, dy=2e-4, ds=.01",
    "srotation, angle:=.1*k",
    "xrotation, angle=1e-4",
    "yrotation, angle=1e-4",
    "matrix, l=.5, rm12=.5, rm34:=.5*k, kick2=1e-4",
    "matrix, rm21=-.1, tm211:=3*k, tm233:=-3*k, tm413:=-3*k, tm431:=-3*k",
    "monitor, l=.4, apertype=racetrack, aperture={.03, .02, .01, .01}, aper_offset={.01, 0}",
]
TWICE = 2 * list(range(len(ELEMENTS)))
JOB = "\n".join(
    [
        "option, bborbit; beam, particle=ion, mass=3.7, charge=2, pc=4, npart=1e11; k = 1;",
        *(f"e{i}: {text}; m{i}: marker;" for i, text in enumerate(ELEMENTS)),
        f"ring: sequence, l={4 * len(ELEMENTS)};",
        *(f"e{i}, at={2 * n + 1}; m{i}, at={2 * n + 2};" for n, i in enumerate(TWICE)),
        "endsequence; use, sequence=ring;",
        'select, flag=error, range="m33[1]/#e", pattern="^e([0-9]|1[0-4]|2[0-1])$";',
        "ealign, dx=1e-4, dy=-2e-4, ds=3e-4, dphi=2e-4, dtheta=-1e-4, dpsi=1e-3;",
        'select, flag=error, clear; select, flag=error, range="m33[1]/#e", pattern="^e[0569]$";',
        "efcomp, dkn={0, 1e-3};",
        'select, flag=error, clear; select, flag=error, range="m33[1]/#e", pattern="^e1[0279]$";',
        "efcomp, dkn={1e-4};",
    ]
)
START = np.array([1e-4, 2e-5, -2e-4, 3e-5])
NAMES = ["x", "px", "y", "py"]


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    with pytest.warns(xm.PhysicsWarning) as caught:
        line = load_text(JOB, tmp_path_factory.mktemp("elements"))
    assert ["h1" in str(w.message) for w in caught] == [True, False]
    assert "thin solenoid" in str(caught[1].message)
    return line


def test_every_element_has_madxs_map_after_a_knob_has_moved(line):
    """The second half of the ring has errors. Twiss stops at second order, hence the limits."""
    line = xm.refined(line)
    line["k"] = 1.5
    starts = START + 1e-7 * np.vstack([np.zeros(4), np.eye(4), -np.eye(4)])
    marks = [i for i, name in enumerate(line.element_names) if name[0] == "m"]
    with Madx(stdout=False) as madx:
        madx.input(JOB + "k = 1.5;")
        nodes = madx.sequence.ring.expanded_element_names()
        theirs = ["#s", *(name for name in nodes if name[0] == "m")]
        assert len(marks) == 2 * len(ELEMENTS) == len(theirs) - 1
        for i, (first, last) in enumerate(zip([0, *marks], marks, strict=False)):
            span = f"{theirs[i]}/{theirs[i + 1]}"
            table = madx.twiss(
                range=span, betx=1, bety=1, rmatrix=True, **dict(zip(NAMES, START, strict=True))
            ).row(-1, columns="all")
            particles = line.build_particles(**dict(zip(NAMES, starts.T, strict=True)))
            line.track(particles, ele_start=first, ele_stop=last)
            z = np.array([getattr(particles, name) for name in NAMES])
            matrix = [[table[f"re{a}{b}"] for b in "1234"] for a in "1234"]
            label = f"{i}: {ELEMENTS[TWICE[i]]}"
            assert z[:, 0] == pytest.approx([table[name] for name in NAMES], abs=1e-7), label
            assert np.abs((z[:, 1:5] - z[:, 5:]) / 2e-7 - matrix).max() < 1e-4, label


def test_only_occurrences_with_other_errors_get_other_names(line):
    names = set(line.element_names)
    assert {"e5:1", "e5:2", "e33", "e33_aper"} <= names and "e5" not in names


def test_an_aperture_stops_particles_at_its_offset_edge(line):
    particles = line.build_particles(x=[0.039, 0.041, -0.019, -0.021, 0.039], y=[0, 0, 0, 0, 0.019])
    line.track(particles, ele_start=line.element_names.index("e33_aper"), num_elements=1)
    assert set(particles.particle_id[particles.state > 0]) == {0, 2}
