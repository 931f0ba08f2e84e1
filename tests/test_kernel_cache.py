import multiprocessing
import os
import subprocess
import sys
import time
from importlib import import_module
from pathlib import Path

import pytest
import xobjects as xo
import xtrack as xt
from rings import fodo_ring

import xmcmillan as xm
from xmcmillan import _disk_cache
from xmcmillan._xsuite import kernel_names, kernels


class Tiny(xo.Struct):
    """The smallest kernel that goes through the cache. Its sources lie in the working folder."""

    x = xo.Float64
    _extra_c_sources = [Path("tiny.h")]


def twice(x):
    arguments = {"args": [xo.Arg(xo.Float64, name="x")], "ret": xo.Arg(xo.Float64)}
    context = xo.ContextCpu()
    context.allow_kernel_compilation = True
    options = {"kernel_descriptions": {"twice": xo.Kernel(**arguments)}, "extra_classes": [Tiny]}
    return kernels._cached_kernels(xo.ContextCpu.build_kernels, context, options)["twice"](x=x)


def start(folder, **variables):
    """A process that runs the kernel, and the file of what it prints."""
    log = folder / f"{len(list(folder.glob('*.log')))}.log"
    log.touch()

    def run():
        os.chdir(folder / "work")
        os.environ.update(XDG_CACHE_HOME=str(folder / "cache"), XMCMILLAN_CACHE="", **variables)
        sys.stdout = sys.stderr = log.open("w", buffering=1)
        print("result", twice(2.0))

    process = multiprocessing.get_context("fork").Process(target=run)
    process.start()
    return process, log


def output_of(process, log):
    process.join(120)
    return log.read_text()


def compiled(started):
    output = output_of(*started)
    assert "result 4.0" in output, output
    return "Compiling" in output


@pytest.mark.skipif(sys.platform != "linux", reason="sets the cache folder through XDG")
def test_life_of_the_cache(tmp_path):
    import_module("setuptools.command.build_ext")  # once, and not in each process
    (tmp_path / "work").mkdir()
    (tmp_path / "work/two.h").write_text("#define TWO 2")
    (tmp_path / "work/tiny.h").write_text(
        '#include "two.h"\ndouble twice(double x) { return TWO * x; }'
    )
    assert "no C compiler was found" in output_of(*start(tmp_path, CC="no-such-compiler"))

    victim = start(tmp_path)[0]
    while victim.is_alive() and not list(tmp_path.glob("cache/*/*.build*/*.c")):
        time.sleep(0.002)
    victim.kill()
    victim.join()

    assert sorted(map(compiled, [start(tmp_path), start(tmp_path)])) == [False, True]
    assert not compiled(start(tmp_path, CC="no-such-compiler"))
    assert compiled(start(tmp_path, CFLAGS="-DOTHER_FLAGS"))
    assert not list(tmp_path.glob("cache/*/*.build*"))
    assert sorted(os.listdir(tmp_path / "work")) == ["tiny.h", "two.h"]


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


@pytest.mark.parametrize("fault", ["mode", "group", "owner"])
def test_a_main_folder_that_others_can_write_to_is_not_used(home, monkeypatch, fault):
    builder = Builder()
    builder.use()
    folder, stat = home / "xmcmillan", Path.stat

    def of_a_stranger(path, **options):
        status = list(stat(path, **options))
        status[4 if fault == "owner" else 5] += 54321 * (path == folder)
        return os.stat_result(status)

    folder.chmod({"mode": 0o707, "group": 0o770, "owner": 0o700}[fault])
    if fault != "mode":
        monkeypatch.setattr(Path, "stat", of_a_stranger)
    with pytest.warns(UserWarning, match="is not used, since another user"):
        assert (builder.use(), builder.use(), builder.builds) == ("kernel", "kernel", 2)


def test_a_link_to_a_folder_of_ones_own_serves(home, monkeypatch, recwarn):
    builder = Builder()
    builder.use()
    (home / "link").symlink_to(home / "xmcmillan")
    monkeypatch.setenv("XMCMILLAN_CACHE", str(home / "link"))
    assert (builder.use(), builder.builds, len(recwarn)) == ("kernel", 1, 0)


def test_one_build_serves_the_stock_elements_and_one_our_single_ones(monkeypatch):
    names, use = [], _disk_cache.use
    monkeypatch.setattr(_disk_cache, "use", lambda name, *to: names.append(name) or use(name, *to))
    for other in (xt.Octupole(length=1), xt.RBend(length_straight=1), xt.Wire(), xt.Elens()):
        xt.Line([other, xm.McMillanSextupole(1, 5, 0.3)]).build_tracker()
    assert len(names) == 4 and len(set(names)) == 1
    for cls in (xm.McMillanSextupole, xm.McMillanOctupole):
        cls(1, 5, 0.3, _context=xo.ContextCpu()).compile_kernels()
    assert len(names) == 6 and len(set(names)) == 2


def test_the_key_follows_the_compiler_and_the_series_library(tmp_path, monkeypatch):
    keys = set()
    for release in ("12", "13", "13"):
        compiler = tmp_path / f"cc{len(os.listdir(tmp_path))}"
        compiler.write_text(f"#!/bin/sh\necho cc {release}")
        compiler.chmod(0o700)
        monkeypatch.setenv("CC", str(compiler))
        keys.add(kernel_names.compiler_key("c"))
    for release in ("0.3.4", "0.3.5"):
        monkeypatch.setattr(kernel_names, "version", {"madng-tpsa": release}.get)
        keys.add(kernel_names._key("", xo.ContextCpu(), {"kernel_descriptions": {}}))
    assert len(keys) == 4


def test_the_key_follows_included_headers(tmp_path):
    (tmp_path / "outer.h").write_text('#include "inner.h"')
    options = {"kernel_descriptions": {}, "extra_include_dirs": [tmp_path]}
    keys = set()
    for text in ("1", "2", "2"):
        (tmp_path / "inner.h").write_text(text)
        keys.add(kernel_names._key('#include "outer.h"', xo.ContextCpu(), options))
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
