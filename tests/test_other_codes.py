"""Files of AT, elegant, MAD-8 and Tracy, against pyAT's own optics and against MAD-X."""

import gzip
from importlib.resources import files

import at
import numpy as np
import pytest
from madx_rings import load_text

import xmcmillan as xm
from xmcmillan.cli import main

ELEGANT = """! Une maille de l'anneau, 22,5°
% 0.4 sto kf
qf: KQUAD, L=0.4, K1="kf", N_SLICES=20, GROUP="arc"
qd: QUADRUPOLE, L=0.4, &  ! the rest follows
\tK1="0.7 chs"
b: CSBEND, L=2, ANGLE="22.5 dtor", E1=0.01, N_SLICES=20
sf: KSEXT, L=0.2, K2=3
d: DRIF, L=0.8
w: WATCH, FILENAME=%s.w1, MODE=coord
ma: MALIGN, ON_PASS=0
cell: LINE=(qf, sf, d, b, d,
   qd, d, b, d, qf)
ring: LINE=(ma, w, 4*cell, -2*cell, 2*-cell)
"""
MAD8 = """TITLE, "a ring"
BEAM, PARTICLE=ELECTRON, ENERGY=1
kf := 0.5
qf: QUAD, L=0.4, K1=kf, TYPE=arc
qd: QUADRUPOLE, L=qf[L], &
    K1=-0.7
cells: CONSTANT = 8
b: SBEN, L=2, ANGLE=PI/cells, E1=0.01
sf: SEXT, L=0.2, K2=3; d: DRIFT, L=0.8
COMMENT
  d: DRIFT, L=5
ENDCOMMENT
cell: LINE=(qf, sf, d, b, d, qd, d, b, d, qf)
ring: LINE=(4*cell, -4*cell)
kf := 0.4
USE, ring
TWISS, SAVE
STOP
"""
TRACY = """{ a ring } define lattice;
energy = 1.0;
qf: Quadrupole, L=0.4, K=0.4, N=20; qd: Quadrupole, L=0.4, K=-0.7, N=20;
b: Bending, L=2, T=22.5, T1=0.572957795, T2=0, K=0, N=20;
sf: Sextupole, L=0, K=0.3; h: Drift, L=0.1; d: Drift, L=0.8;
one: qf, h, sf, h, d, b, d, qd, d, b, d, qf;
half: 4*one;
cell: half, inv(half), symmetry=1;
end;
"""
MADX = """beam, particle=electron, energy=1;
qf: quadrupole, l=0.4, k1=0.4; qd: quadrupole, l=0.4, k1=-0.7; d: drift, l=0.8;
b: sbend, l=2, angle=pi/8, e1=0.01; br: sbend, l=2, angle=pi/8, e2=0.01; sf: sextupole, l=0.2, k2=3;
cell: line=(qf, sf, d, b, d, qd, d, b, d, qf); back: line=(qf, d, br, d, qd, d, br, d, sf, qf);
ring: line=(4*cell, 4*back);
"""
no_energy = pytest.mark.filterwarnings("ignore:The lattice gives no energy")


def load(folder, text, name="ring.txt", **options):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return xm.load(folder / name, **options)


def optics(line):
    twiss = line.twiss4d(chrom=False)
    return [twiss.qx, twiss.qy, twiss.betx[0], twiss.alfy[0], twiss.dx[0], twiss.s[-1]]


@pytest.fixture(scope="module")
def lattice():
    d, h = at.Drift("d", 0.8), at.Drift("h", 0.3)
    bend = at.Dipole("b", 2, np.pi / 8, EntranceAngle=0.1, FullGap=0.1, FringeInt1=0.6)
    bend.FringeBendEntrance = 2
    sextupole = at.Sextupole("sf", 0.2, 1.5)
    focusing = at.Quadrupole("qf", 0.4, 0.8, FringeQuadEntrance=1, FringeQuadExit=1)
    cell = [focusing, h, sextupole, h, bend, d, at.Quadrupole("qd", 0.4, -0.7), d, bend, d]
    ring = at.Lattice([e.deepcopy() for e in 4 * cell], energy=2e9, periodicity=2, name="toy")
    at.shift_elem(ring[2], 1e-3, 0)
    ring[12].PolynomB[2] = 2.5
    return ring


def pyat_detuning(lattice):
    """From the tunes that pyAT finds in its own tracking."""
    ring = lattice.disable_6d(copy=True)
    _, matrix, *_ = at.physics.nonlinear.detuning(ring, 1e-4, 1e-4, npoints=3, nturns=512)
    return matrix


@pytest.mark.parametrize("name", ["toy", "hmba.mat", "thomx.m", "soleil.m"])
def test_tunes_chromaticities_and_detuning_are_pyats(name, lattice, tmp_path):
    if name == "toy":
        lattice.save(path := tmp_path / "toy.mat")
    else:
        lattice = at.load_lattice(path := files("machine_data") / name)
    line = xm.load(path)
    twiss, (_, ring, _) = line.twiss4d(), lattice.disable_6d(copy=True).get_optics(get_chrom=True)
    cells = lattice.periodicity
    assert [twiss.qx % 1, twiss.qy % 1] == pytest.approx(cells * ring.tune[:2] % 1, abs=2e-5)
    assert [twiss.dqx, twiss.dqy] == pytest.approx(cells * ring.chromaticity[:2], abs=0.03)
    ours, theirs = xm.detuning(line), pyat_detuning(lattice)
    found = [[ours["det_xx"], ours["det_xy"]], [ours["det_yx"], ours["det_yy"]]]
    assert np.abs(found - theirs).max() < 0.01 * np.abs(theirs).max()


@pytest.mark.parametrize("suffix", [".m", ".repr", ".json"])
def test_each_of_ats_text_formats_as_people_save_it(lattice, tmp_path, suffix):
    lattice.save(tmp_path / "ring.mat")
    lattice.save(tmp_path / f"ring{suffix}")
    text, right = (tmp_path / f"ring{suffix}").read_text(), optics(xm.load(tmp_path / "ring.mat"))
    if suffix == ".m":
        text = "% Anneau à 2 GeV\n" + text.replace(";...", ";... % 22,5°", 1)
    for raw in (text.replace("\n", "\r\n\r\n").encode("utf-16"), gzip.compress(text.encode())):
        assert optics(load(tmp_path, raw)) == pytest.approx(right, rel=1e-6)


@no_energy
@pytest.mark.parametrize("text", [ELEGANT, MAD8, TRACY], ids=["elegant", "MAD-8", "Tracy"])
def test_other_languages_give_madxs_ring(text, tmp_path):
    right = optics(load_text(MADX, tmp_path))
    other_case = text.upper().replace('"KF"', '"kf"').replace("STO KF", "sto kf")
    other_case = other_case.replace("CHS", "chs").replace("DTOR", "dtor")
    forms = [text, text.lower().replace("\n", "\r").encode("latin-1")]
    for raw in [*forms, other_case.replace("\n", "\r\n").encode("utf-16")]:
        assert optics(load(tmp_path, raw)) == pytest.approx(right, rel=2e-5, abs=2e-5)


SAME_ELEMENTS = [
    ("rben, l=0.5, angle=-0.05, k1=0.1", "rbend, l=0.5, angle=-0.05, k1=0.1", None),
    ("sben, l=0.5, angle=0.1, hgap=0.05", *["sbend, l=0.5, angle=0.1, hgap=0.05, fint=0.5"] * 2),
    ("sben, l=0.5, angle=0.02, tilt=0.3", "sbend, l=0.5, angle=0.02, tilt=0.3", None),
    ("sole, l=0.5, ks=0.3", "solenoid, l=0.5, ks=0.3", None),
    ("kquad, l=0.2, k1=0.1, fse=0.5, tilt=0.785398163", "quad, l=0.2, k1=0.15, tilt", None),
    (
        "mult, order=1, knl=0.03, tilt=0.2",
        "mult, k1l=0.03, t1=0.2",
        "multipole, knl={0, 0.03}, tilt=0.2",
    ),
    ("vkick, l=0.2, kick=1e-4", "vkicker, l=0.2, kick=1e-4", None),
    ("rfca, volt=1e5, freq=1e8, phase=150", "rfcavity, volt=0.1, freq=100, lag=150/360", None),
]


@no_energy
@pytest.mark.filterwarnings("ignore:The RF frequency is no harmonic")
@pytest.mark.parametrize("elegant, mad8, madx", SAME_ELEMENTS)
def test_elements_act_as_in_madx(elegant, mad8, madx, tmp_path):
    def moved(line):
        particle = line.build_particles(x=1e-5, y=2e-5, py=-1e-5, zeta=1e-2)
        line.track(particle, ele_stop="qf")
        return [getattr(particle, key)[0] for key in ("x", "px", "y", "py", "delta")]

    madx = (madx or mad8).replace("quad,", "quadrupole,").removesuffix(", tilt")
    madx += ", tilt=pi/4" * mad8.endswith("tilt")
    right = moved(load_text(f"{MADX} x: {madx}; all: line=(x, ring);", tmp_path, sequence="all"))
    added = "x: {}\nall: line=(x, ring)\n"
    for text in (ELEGANT + added.format(elegant), MAD8.replace("USE, ring", added.format(mad8))):
        assert moved(load(tmp_path, text)) == pytest.approx(right, rel=1e-4, abs=1e-10)


def test_what_cannot_be_carried_over_is_named(tmp_path, lattice):
    text = ELEGANT.replace("K2=3", "K2=3, SYSTEMATIC_MULTIPOLES=errors.sdds")
    text += "und: CWIGGLER, L=1, B_MAX=1\noff: MALIGN, DX=1e-3\nall: LINE=(ring, und, off)"
    with pytest.warns(xm.PhysicsWarning) as caught:
        line = load(tmp_path, text)
    said = " ".join(str(warning.message) for warning in caught)
    for words in ("CWIGGLER, so und", "SYSTEMATIC_MULTIPOLES of sf", "MALIGN, so off", "no energy"):
        assert words in said
    assert len(caught) == 4 and line.get_length() == pytest.approx(8 * 8.6 + 1)

    odd = lattice + [at.QuantumDiffusion("noise", 1e-20 * np.eye(6))]
    odd.save(tmp_path / "odd.mat")
    with pytest.warns(xm.PhysicsWarning, match="QuantDiffPass, so noise"):
        xm.load(tmp_path / "odd.mat")


def test_the_check_tells_of_another_detuning(lattice, tmp_path, monkeypatch):
    from xmcmillan.reading.pyat import elements

    monkeypatch.setattr(elements, "_gradient_fringes", lambda *_: [[], []])
    lattice.save(tmp_path / "ring.mat")
    with pytest.warns(xm.PhysicsWarning, match="differs from pyAT's: det_xx"):
        xm.load(tmp_path / "ring.mat")


@pytest.mark.parametrize(
    "text, words",
    [
        ("parameter[p0c] = 1e9\nq: quadrupole, l=1\nring: line=(q)\nuse, ring", "Bmad.*-madx"),
        ("MOMENTUM = 1 GEV;\nDRIFT D = (L = 1);\nLINE RING = (D);", "SAD.*sad2xs"),
        ("{ toy }\nenergy = 2.4;\nb : bending, l = 1, t = 10, ax = 35;\nring: b;", "OPA.*Export"),
        ("&run_setup\n lattice = ring.lte\n&end", "run of elegant"),
        ("d = atdrift('D', 1);\nring = {d};", "MATLAB script.*.mat"),
        ("ring = {atdrift('D', 1); atmarker('M')};\nring{1}.Length = 2;", "more than list"),
        ("ring = {atdrift('D', 1); atnovel('N'); atmarker('M')};", "Unknown class"),
        (ELEGANT.replace("qd, d", "qx, d"), "as elegant: QX is not defined"),
        (MAD8.replace("K2=3", "K2=ks"), "as MAD-8.*ks"),
    ],
)
def test_a_refusal_names_the_format_and_the_cure(text, words, tmp_path):
    with pytest.raises(ValueError, match=words):
        load(tmp_path, text)


def test_without_pyat_the_extra_is_named(tmp_path, monkeypatch):
    monkeypatch.setattr("xmcmillan.reading.loading.find_spec", lambda name: None)
    with pytest.raises(ValueError, match="elegant format needs pyAT.*accelerator-toolbox"):
        load(tmp_path, ELEGANT)


@no_energy
def test_an_included_file_and_a_command(tmp_path, capsys):
    head, tail = ELEGANT.split("cell:")
    (tmp_path / "Magnets.lte").write_text(head, encoding="utf-16")
    (tmp_path / "ring.lte").write_text(f'#include: "Magnets.lte"\ncell:{tail}')
    assert main(["twiss", str(tmp_path / "ring.lte"), "--order", "2"]) == 0
    tune = float(capsys.readouterr().out.split("tune")[1].split()[0])
    assert tune == pytest.approx(optics(load_text(MADX, tmp_path))[0], abs=5e-4)
