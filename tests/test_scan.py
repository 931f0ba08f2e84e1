import json
import multiprocessing
import os
import pickle
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xtrack as xt
from rings import fodo_ring, thin_lens_ring
from test_probing import PythonLens

import xmcmillan as xm
from xmcmillan.scans import worker

AXES = {"q": [0.336, 0.34, 0.5], "k": [2.0, 4.0]}


def knobbed_ring():
    line = thin_lens_ring(0.34, [0, 0, 0])
    line["q"], line["k"] = 0.34, 3.0
    line["arc"].qx, line["lens"].knl[2] = "q", "k"
    return line


def scan(axes=AXES, **options):
    return xm.scan(knobbed_ring(), axes, **{"order": 4, "progress": False} | options)


def columns(table):
    return {name: list(table[name]) for name in table.keys()}  # noqa: SIM118


@pytest.fixture(scope="module")
def serial():
    return scan()


def test_rows_equal_single_calls_and_failures_keep_their_reason(serial):
    direct = xm.nonlinear_twiss(thin_lens_ring(0.336, [0, 0, 4]), order=4)
    assert (serial.q[1], serial.k[1]) == (0.336, 4)
    assert (serial.area[1], serial.detuning[1]) == (direct.separatrix.area, direct.detuning)
    assert ["1/2" in text for text in serial.failure] == [False] * 4 + [True] * 2
    assert np.isnan(serial.area[4:]).all() and len(serial.to_pandas()) == 6
    assert f"failure at point4, point5: {serial.failure[4]}" in repr(serial)
    assert "failure" not in repr(serial.rows[:2]) and "1/2" in repr(serial.cols["failure"])


def test_momenta_seeds_and_a_measure_of_ones_own(capsys):
    def misalign(line, rng):
        line["lens"].shift_x += rng.normal(scale=1e-3)

    line = knobbed_ring()
    before = line.to_dict()
    table = xm.scan(
        line, {"delta0": [0, 1e-3], "seed": [1, 2, 1]}, errors=misalign, measure=xm.detuning
    )
    assert table.det_xx[0] == table.det_xx[2] != table.det_xx[1]
    np.testing.assert_equal(line.to_dict(), before)
    assert "6/6" in capsys.readouterr().err


def test_lines_with_slices_and_attributes_held_in_python():
    polygon = xt.LimitPolygon([-0.05, 0.05, 0], [-0.03, -0.03, 0.05])
    line = fodo_ring(k2=20, polygon=polygon, lens=PythonLens(lambda x: -(x**2)))
    line.slice_thick_elements(
        [xt.Strategy(None), xt.Strategy(xt.Teapot(3), element_type=xt.Sextupole)]
    )
    for _ in ("without a tracker", "with one"):
        table = xm.scan(line, {"delta0": [1e-3]}, order=2, progress=False)
        assert table.detuning[0] == xm.nonlinear_twiss(line, order=2, delta0=1e-3).detuning
        line.build_tracker()
    assert line.tracker.track_kernel


def shifted(line, rng, size=1e-4):
    line["lens"].shift_x = sum([size * rng.normal() for _ in range(2)])


@pytest.mark.parametrize(
    "edited",
    [
        partial(shifted, size=1e-2),
        lambda line, rng: [shifted(line, rng, 2e-4) for _ in range(1)],
    ],
)
def test_a_checkpoint_notices_an_edited_function(tmp_path, edited):
    first = partial(shifted, size=1e-4)
    if not isinstance(edited, partial):
        first = lambda line, rng: [shifted(line, rng, 1e-4) for _ in range(1)]  # noqa: E731
    options = {"axes": {"seed": [0]}, "checkpoint": tmp_path / "scan.jsonl"}
    assert scan(errors=first, **options).area[0] == scan(errors=first, **options).area[0]
    with pytest.raises(ValueError, match="another line, function"):
        scan(errors=edited, **options)


@pytest.fixture(scope="module")
def fresh():
    """Processes that know nothing of this one, as spawned ones do, but import Xsuite only once."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["xtrack", "xsuite", "distributed"])
    with ProcessPoolExecutor(1, context) as pool:
        pool.submit(int).result()  # Dask would start the server with a list of its own
    return context


def test_process_pool_and_threads_equal_serial(serial, fresh):
    with ProcessPoolExecutor(2, fresh) as pool:
        np.testing.assert_equal(columns(scan(executor=pool)), columns(serial))
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_equal(columns(scan(executor=pool)), columns(serial))


def test_dask_cluster_equals_serial(serial, fresh):
    distributed = pytest.importorskip("distributed", reason="needs the dask extra")
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
    }
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        import_module("dask").config.set(
            {"distributed.worker.multiprocessing-method": "forkserver"}
        ),
        distributed.LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        distributed.Client(cluster) as client,
    ):
        np.testing.assert_equal(columns(scan(executor=client.get_executor())), columns(serial))


class RemoteWorker(Executor):
    """Runs each task at once, and counts the large ones. It may not see our files."""

    def __init__(self, shares_files):
        self.shares_files, self.lines_sent = shares_files, 0

    def submit(self, function, token, source, point):
        self.lines_sent += len(pickle.dumps((function, token, source, point))) > 2000
        if isinstance(source, Path) and not self.shares_files:
            source = source.with_name("elsewhere")
        future = Future()
        future.set_result(function(token, source, point))
        return future


@pytest.mark.parametrize("shares_files", [True, False])
def test_the_line_goes_to_a_worker_once(serial, shares_files):
    executor = RemoteWorker(shares_files)
    np.testing.assert_equal(columns(scan(executor=executor)), columns(serial))
    assert executor.lines_sent == (0 if shares_files else 1)
    assert not worker._jobs


def test_an_interrupted_scan_resumes(tmp_path):
    def measure(line, calls=tmp_path / "calls"):
        with calls.open("a") as file:
            file.write(".")
        if calls.stat().st_size == 4:
            raise KeyboardInterrupt
        return {"product": line["q"] * line["k"]}

    def run(line):
        return xm.scan(
            line, AXES, measure=measure, checkpoint=tmp_path / "scan.jsonl", progress=False
        )

    with pytest.raises(KeyboardInterrupt):
        run(knobbed_ring())
    with (tmp_path / "scan.jsonl").open("a") as file:
        file.write('{"point": {"q": 0.3')
    used = knobbed_ring()
    used.twiss4d(chrom=False)
    for line in (used, knobbed_ring()):
        table = run(line)
        np.testing.assert_array_equal(table.product, table.q * table.k)
        assert (tmp_path / "calls").stat().st_size == 7
    used["lens"].knl[1] = 0.01
    with pytest.raises(ValueError, match="another line"):
        run(used)


@pytest.mark.parametrize(
    "change",
    [
        lambda line: setattr(line, "particle_ref", heavier()),
        lambda line: line.config.update({"XTRACK_GLOBAL_XY_LIMIT": 0.01}),
        lambda line: line.twiss_default.update(delta0=1e-3),
    ],
)
def test_a_checkpoint_notices_another_species_or_setting(tmp_path, change):
    line = knobbed_ring()
    options = {"checkpoint": tmp_path / "scan.jsonl", "order": 0, "progress": False}
    xm.scan(line, {"k": [1]}, **options)
    change(line)
    with pytest.raises(ValueError, match="another line"):
        xm.scan(line, {"k": [1]}, **options)


def heavier():
    return xt.Particles(p0c=2e9, delta=0, mass_ratio=1.05, charge_ratio=1.0)


def test_a_checkpoint_that_cannot_tell_the_species_says_so(tmp_path):
    line, path = knobbed_ring(), tmp_path / "scan.jsonl"
    line.particle_ref = heavier()
    path.write_text((Path(__file__).parent / "data/scan_checkpoint_v1.jsonl").read_text())
    with pytest.warns(xm.PhysicsWarning, match="does not record"):
        xm.scan(line, AXES, order=4, checkpoint=path, progress=False)


@pytest.mark.parametrize("version", [1, 2])
def test_the_saved_checkpoint_still_opens(tmp_path, version):
    text = (Path(__file__).parent / f"data/scan_checkpoint_v{version}.jsonl").read_text()
    (tmp_path / "scan.jsonl").write_text(text)
    table = scan(checkpoint=tmp_path / "scan.jsonl", executor=Executor())  # which can run nothing
    assert table.area[0] == json.loads(text.splitlines()[1])["row"]["area"]


def test_a_dead_worker_loses_only_its_points(fresh):
    def measure(line):
        return os._exit(1) if line["q"] == 0.5 else {"q2": line["q"] ** 2}

    with ProcessPoolExecutor(1, fresh) as pool:
        table = xm.scan(knobbed_ring(), AXES, measure=measure, executor=pool, progress=False)
    assert ["Broken" in text for text in table.failure] == [False] * 4 + [True] * 2


@pytest.mark.parametrize(
    "options, message",
    [
        ({"axes": {"kk": [1]}}, "no knob 'kk'. Did you mean k"),
        ({"axes": {"seed": [1]}}, "go together"),
        ({"axes": {"k": []}}, "at least one value"),
        ({"axes": {"k": range(10**12)}}, "past the limit"),
        ({"oder": 3}, "oder"),
    ],
)
def test_mistakes_are_refused_before_any_work(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        scan(**options)


def test_plots(serial):
    ax = serial.plot("area")
    np.testing.assert_array_equal(ax.collections[0].get_array()[:2].ravel(), serial.area[:4])
    assert (ax.get_xlabel(), ax.get_ylabel(), len(ax.lines[0].get_xdata())) == ("q", "k", 2)
    one = scan({"q": [0.336, 0.34]})
    np.testing.assert_array_equal(one.plot("aperture", x="tune").lines[0].get_ydata(), one.aperture)
    with pytest.warns(xm.PhysicsWarning, match="Every point.*not in the line"):
        scan({"k": [1]}, at="nowhere")
    plt.close("all")
