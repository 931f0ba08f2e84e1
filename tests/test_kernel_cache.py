import os
import subprocess
import sys
import time

import pytest
import xobjects as xo
from rings import fodo_ring

from xmcmillan import _disk_cache
from xmcmillan._xsuite import kernels

# A lone element: the smallest kernel that goes through the cache.
SCRIPT = """
import xmcmillan as xm, xtrack as xt
p = xt.Particles(p0c=1e9, x=1e-3)
xm.AxialMcMillanLens(k1l=2.0, radius=1e-3).track(p)
print("px", p.px[0])
"""


def start(folder, **variables):
    (folder / "work").mkdir(exist_ok=True)
    env = os.environ | {"XDG_CACHE_HOME": str(folder / "cache"), "XMCMILLAN_CACHE": ""} | variables
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen([sys.executable, "-c", SCRIPT], cwd=folder / "work", env=env, **pipes)


def compiled(process):
    output = process.communicate(timeout=120)[0]
    assert "px -0.001" in output, output
    return "Compiling" in output


@pytest.mark.skipif(sys.platform != "linux", reason="sets the cache folder through XDG")
def test_life_of_the_cache(tmp_path):
    assert "no C compiler was found" in start(tmp_path, CC="no-such-compiler").communicate()[0]

    victim = start(tmp_path)
    while victim.poll() is None and not list(tmp_path.glob("cache/*/*.build*/*.c")):
        time.sleep(0.01)
    victim.kill()
    victim.communicate()

    assert sorted(map(compiled, [start(tmp_path), start(tmp_path)])) == [False, True]
    assert not compiled(start(tmp_path, CC="no-such-compiler"))
    assert not list(tmp_path.glob("cache/*/*.build*")) and not list(tmp_path.glob("work/*"))


class Builder:
    def __init__(self):
        self.builds = 0

    def __call__(self, folder):
        self.builds += 1
        (folder / "k.so").write_text("kernel")
        return folder / "k.so"

    def use(self):
        return _disk_cache.use("k", self, lambda path: path.read_text())


@pytest.fixture
def home(tmp_path, monkeypatch):
    monkeypatch.delenv("XMCMILLAN_CACHE")
    monkeypatch.setattr(_disk_cache, "user_cache_path", lambda name: tmp_path / "home" / name)
    monkeypatch.setattr(_disk_cache.tempfile, "tempdir", str(tmp_path))
    return tmp_path / "home"


@pytest.mark.parametrize(
    "damage", [lambda path: path.write_text("ker"), lambda path: path.unlink()]
)
def test_a_damaged_entry_is_rebuilt(home, damage):
    builder = Builder()
    builder.use()
    damage(next(home.glob("*/k-*/k.so")))
    assert (builder.use(), builder.use(), builder.builds) == ("kernel", "kernel", 2)


def test_an_unwritable_home_falls_back_to_a_private_folder(home):
    home.write_text("not a folder")  # unlike permissions, this stops root too
    builder = Builder()
    assert (builder.use(), builder.use(), builder.builds) == ("kernel", "kernel", 1)
    (home.parent / f"xmcmillan-{os.getuid()}").chmod(0o777)  # no longer ours alone
    assert (builder.use(), builder.builds) == ("kernel", 2)


def test_the_key_follows_included_headers(tmp_path):
    (tmp_path / "outer.h").write_text('#include "inner.h"')
    options = {"kernel_descriptions": {}, "extra_include_dirs": [tmp_path]}
    keys = set()
    for text in ("1", "2", "2"):
        (tmp_path / "inner.h").write_text(text)
        keys.add(kernels._key('#include "outer.h"', xo.ContextCpu(), options))
    assert len(keys) == 2


def test_lines_without_our_elements_use_the_prebuilt_kernel(monkeypatch):
    monkeypatch.setattr(_disk_cache, "use", None)
    line = fodo_ring()
    line.build_tracker()
    (kernel,) = line.tracker.track_kernel.values()
    assert "McMillan" not in str(kernel.ffi_interface.list_types())
    assert "BeamBeam" in str(kernel.ffi_interface.list_types())


def test_importing_the_package_does_not_import_xsuite():
    script = "import sys, xmcmillan; xmcmillan.McMillanMap; sys.exit('xtrack' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script]).returncode == 0
