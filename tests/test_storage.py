import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import xtrack as xt
from rings import henon, thin_lens_ring
from test_both_planes import coupled_ring

import xmcmillan as xm

DATA = Path(__file__).parent / "data"


def sample(version=2):
    """The result that tests/data holds, in each format version."""
    ko = xt.Exciter(samples=[1.0], sampling_frequency=1e6, frev=1e5, knl=[1e-6])
    more = {"jaw": xt.LimitRect(max_x=1e-3), "ko": ko} if version > 1 else {}
    line = thin_lens_ring(0.34, [1e-5, 0, 5, 20], alpha=0.5, **more)
    return xm.nonlinear_twiss(line, order=4, at="lens", delta0=1e-3)


def everything(nt):
    found, k = nt.separatrix, nt.invariant.coefficients
    k = k * 0.01 ** np.indices(k.shape).sum(axis=0)  # else terms that are rounding would count
    return [
        *(nt.tune_coefficients, nt.beta, nt.alpha, nt.closed_orbit, k),
        *(found.saddles, found.area, found.aperture, found.error, found.x, found.px, found.level),
        *(found.contains([0, 1], 0), nt.tune_at(1e-3, 0), nt.residual(1e-3), nt.table().k_2_1),
        *(nt.map.coefficients, nt.map.error),
    ]


def test_round_trips_are_exact(tmp_path):
    nt = sample()
    nt.to_json(tmp_path / "nt.json")
    nt.map.to_json(tmp_path / "map.json")
    for copy in (xm.NonlinearTwiss.from_json(tmp_path / "nt.json"), pickle.loads(pickle.dumps(nt))):
        np.testing.assert_equal(everything(copy), everything(nt))
        assert str(copy) == str(nt)
    m = xm.TaylorMap.from_json(tmp_path / "map.json")
    np.testing.assert_array_equal(m.coefficients, nt.map.coefficients)
    assert (m.at, m.delta0, m.probed) == ("lens", 1e-3, ("arc",))
    assert sorted(path.name for path in tmp_path.iterdir()) == ["map.json", "nt.json"]


def sample_fit():
    return xm.nonlinear_twiss(thin_lens_ring(0.34, [1e-5, 0, 5, 20], alpha=0.5), jy=1e-7)


def test_a_saved_fit_opens():
    saved, nt = xm.NonlinearTwiss.from_json(DATA / "nonlinear_twiss_v3.json"), sample_fit()
    assert (saved.method, saved.jy, saved.why_fit) == ("fit", 1e-7, nt.why_fit)
    old, new = (
        [r.separatrix.area, r.tune_at(2e-3, 0), r.action_at(2e-3, 0), r.table().beta[1], r.reach]
        for r in (saved, nt)
    )
    np.testing.assert_allclose(old, new, rtol=saved.separatrix.error + nt.separatrix.error)
    assert saved.separatrix.refined().area == pytest.approx(saved.separatrix.area, rel=0.01)


def sample_4d():
    return xm.nonlinear_twiss(coupled_ring(), order=2, plane="xy", at="lens")


def test_both_planes_and_coupled_modes_round_trip(tmp_path):
    def numbers(nt):
        z = 1e-3, 0, 1e-3, 0
        return [nt.tune_coefficients, nt.beta, nt.invariant(*z), nt.tune_at(*z), nt.map(*z)]

    nt = sample_4d()
    nt.to_json(tmp_path / "nt.json")
    np.testing.assert_equal(
        numbers(xm.NonlinearTwiss4D.from_json(tmp_path / "nt.json")), numbers(nt)
    )
    saved = xm.NonlinearTwiss4D.from_json(DATA / "nonlinear_twiss_4d_v1.json")
    for old, new in zip(numbers(saved), numbers(nt), strict=True):
        np.testing.assert_allclose(old, new, rtol=1e-6)

    mode = xm.nonlinear_twiss(coupled_ring(qx=0.339), order=4)
    mode.to_json(tmp_path / "mode.json")
    np.testing.assert_equal(
        everything(xm.NonlinearTwiss.from_json(tmp_path / "mode.json")), everything(mode)
    )


def test_nan_is_saved_as_standard_json(tmp_path):
    xm.nonlinear_twiss(henon(0.25), order=1).to_json(tmp_path / "nt.json")
    assert json.loads((tmp_path / "nt.json").read_text())["detuning"] is None
    assert np.isnan(xm.NonlinearTwiss.from_json(tmp_path / "nt.json").tune_coefficients[1])


@pytest.mark.parametrize("suffix", ["csv", "tfs"])
def test_tables_go_through_xsuites_own_writers(tmp_path, suffix):
    grid = xm.scan(thin_lens_ring(0.34, [0, 0, 5]), {"delta0": [0, -2]}, order=2, progress=False)
    for table, column in ((sample().table(), "k_2_1"), (grid, "area")):
        path = str(tmp_path / f"table.{suffix}")
        getattr(table, f"to_{suffix}")(path)
        np.testing.assert_allclose(xt.load(path)[column], table[column], rtol=1e-6)
        np.testing.assert_array_equal(table.to_pandas()[column], table[column])


def test_an_interrupted_save_leaves_the_old_file(tmp_path, monkeypatch):
    def half_write(self, text, **options):
        self.write_bytes(text[:50].encode())
        raise KeyboardInterrupt

    henon(0.31).to_json(tmp_path / "map.json")
    monkeypatch.setattr(Path, "write_text", half_write)
    with pytest.raises(KeyboardInterrupt):
        henon(0.2).to_json(tmp_path / "map.json")
    assert [path.name for path in tmp_path.iterdir()] == ["map.json"]
    np.testing.assert_array_equal(
        xm.TaylorMap.from_json(tmp_path / "map.json").matrix, henon(0.31).matrix
    )


@pytest.mark.parametrize("version", [1, 2])
def test_saved_samples_still_open(version):
    saved = xm.NonlinearTwiss.from_json(DATA / f"nonlinear_twiss_v{version}.json")
    m, fresh = xm.TaylorMap.from_json(DATA / f"taylor_map_v{version}.json"), sample(version)
    assert (saved.order, saved.at, saved.gauge, saved.delta0) == (4, "lens", "averaged", 1e-3)
    for old, new in zip(everything(saved), everything(fresh), strict=True):
        np.testing.assert_allclose(old, new, rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(m(1e-3, 1e-4), fresh.map(1e-3, 1e-4), rtol=1e-12)
    added = [((), ()), (("jaw",), ("ko",))][version - 1]
    assert (saved.separatrix.cut_by, saved.switched_off) == added and m.switched_off == added[1]


@pytest.mark.parametrize(
    "spoil, message",
    [
        (lambda text: text[:200], "truncated"),
        (lambda text: "[1, 2]", "not written by xmcmillan"),
        (lambda text: text.replace("TaylorMap", "NonlinearTwiss"), "holds an xmcmillan.Nonlinear"),
        (lambda text: text.replace('"version": 1', '"version": 99'), "newer.*upgrade"),
        (lambda text: text.replace('"series":', '"other":'), "damaged"),
        (lambda text: text.replace('"closed_orbit": [', '"closed_orbit": [0, '), "do not fit"),
    ],
)
def test_bad_files_are_refused_by_name(tmp_path, spoil, message):
    path = tmp_path / "bad.json"
    path.write_text(spoil((DATA / "taylor_map_v1.json").read_text()))
    with pytest.raises(ValueError, match=f"bad.json.*{message}"):
        xm.TaylorMap.from_json(path)
