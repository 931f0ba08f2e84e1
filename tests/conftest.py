import gc
import importlib.util
import os
import sys
import warnings
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the tests run in parallel already

import matplotlib
import pytest
import shortcuts
from hypothesis import Phase, settings

import xmcmillan as xm
from xmcmillan.ring import model_check

matplotlib.use("Agg")
shortcuts.install()
CHECK_MODELS, model_check._doubts = model_check._doubts, lambda *_: None
# No shrinking: each example builds a ring, and a failure would take minutes to report.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    max_examples=25,
    database=None,
    phases=[Phase.explicit, Phase.generate],
)
settings.load_profile("seeded")

# Compiled kernels stay with the checkout, out of the user's own cache.
os.environ.setdefault("XMCMILLAN_CACHE", str(Path(__file__).parents[1] / ".pytest_cache/kernels"))
SHARED = Path(__file__).parents[2] / "shared"


# Two workers take whole files in this order, and the others in between. One compiles the kernels
# at once, while the other has files that need none; short files even out the end.
FIRST = ("element_contract", "both_planes", "spill", "septum", "chain", "gallery", "public_rings")
LAST = ("extractor", "lenses", "kernel_cache", "exact_map", "bad_input", "table_and_plot")
LAST += ("promises", "xsuite", "resonant", "exact_bridge", "architecture", "taylor_map")


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would sort them by their number of tests


def pytest_collection_modifyitems(items):
    order = {f"test_{name}": i - len(FIRST) for i, name in enumerate((*FIRST, "", *LAST))}
    items.sort(key=lambda item: order.get(item.path.stem, 0))


def pytest_collection_finish():
    """The collector need not visit Xsuite's many lasting objects again and again."""
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture
def checked_models(monkeypatch):
    """Other tests take their toy rings' models as given, and spare the time of the check."""
    monkeypatch.setattr(model_check, "_doubts", CHECK_MODELS)


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the reference material in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def public_ring(shared):
    """Loads a validation ring by name. They are other people's files, so none is committed."""
    spec = importlib.util.spec_from_file_location("load", shared / "lattices/public/load.py")
    module = importlib.util.module_from_spec(spec)
    sys.dont_write_bytecode = True
    spec.loader.exec_module(module)

    def load(name):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return getattr(module, name)()

    return load


@pytest.fixture(scope="session")
def delivery_ring():
    """Shared between tests: do not change it."""
    return xm.lattices.delivery_ring()


@pytest.fixture(scope="session")
def mu2e(delivery_ring):
    return xm.nonlinear_twiss(delivery_ring, order=8, at="ess1")
