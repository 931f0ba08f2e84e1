import re

import numpy as np
import pytest
import xtrack as xt
from PIL import Image
from rings import low_order
from tracking import track

import xmcmillan as xm
from xmcmillan.extraction.mu2e import paper
from xmcmillan.extraction.mu2e.comparison import study

# In falling powers of x', with the two quartics amended.
FITTED = "7.2998 -2.1672 0.2504 -7.2429 5.8544 -1.0091 0.0339 -0.034 0.0037 -0.0028 1.5e-05"


def to_printed_digits(line):
    k = paper.in_paper_units(xm.nonlinear_twiss(line, order=2, gauge="mcmillan"))
    return " ".join(f"{v:.4f}" if sum(term) < 4 else f"{v:.2g}" for term, v in k.items())


@low_order
def test_fit_returns_the_printed_digits():
    assert to_printed_digits(xm.lattices.mu2e_fit()) == FITTED


def test_fit_is_the_reference_model(shared):
    reference = xt.load(shared / "lattices/paper_fit.json")
    ours, theirs = (track(line, 1e-3, 0, 5) for line in (xm.lattices.mu2e_fit(), reference))
    np.testing.assert_allclose(ours, theirs, atol=1e-9, rtol=0)


def test_stronger_sextupoles_can_have_the_printed_quartics(shared):
    literal = xt.load(shared / "lattices/paper_fit_literal.json")
    assert list(map(float, to_printed_digits(literal).split())) == list(paper.PRINTED.values())


@low_order
def test_moving_k_to_other_optics_is_a_linear_transport():
    line = xm.lattices.mu2e_fit()
    nt = xm.nonlinear_twiss(line, order=2, gauge="mcmillan")
    there = xt.LineSegmentMap(betx=(nt.beta, 4.0), alfx=(nt.alpha, 0.7))
    back = xt.LineSegmentMap(betx=(4.0, nt.beta), alfx=(0.7, nt.alpha))
    moved = xt.Line([back, *line.copy().elements, there], particle_ref=line.particle_ref.copy())
    expected = paper.in_paper_units(xm.nonlinear_twiss(moved, order=2, gauge="mcmillan"))
    assert paper.in_paper_units(nt, (4.0, 0.7)) == pytest.approx(expected, rel=1e-6)


def test_study(tmp_path):
    text = study(tmp_path / "new")
    assert (tmp_path / "new/mu2e.txt").read_text() == text
    assert np.asarray(Image.open(tmp_path / "new/mu2e.png")).std() > 10

    coefficients = text[text.index("K(0)  x'^2") :].replace("(*)", "").splitlines()[:11]
    assert " ".join(row.split()[-1] for row in coefficients) == FITTED

    def numbers(label):
        return np.array(
            re.search(rf"^{re.escape(label)}(.*)", text, re.M)[1].replace("%", "").split(), float
        )

    # The last orbit that survives 3000 turns, from starts 0.1 % apart, encloses 2.7596e-6 m rad.
    assert float(re.search(r"the (\S+) m rad", text)[1]) == pytest.approx(2.7596e-6, rel=2e-3)
    assert (numbers("K(8)  averaged") < [2e-3, 2e-3, 1e-8]).all()
    assert (numbers("K(2)  mcmillan") > 50 * numbers("K(8)  averaged")).all()
    printed, amended = numbers("K(2) as printed"), numbers("K(2), 0.0037 and -0.0028")
    assert (
        np.ptp(printed[:3]) > 4 * np.ptp(numbers("K(1) as printed")[:3]) > 4 * np.ptp(amended[:3])
    )
