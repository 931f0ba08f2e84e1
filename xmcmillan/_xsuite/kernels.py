"""Compiles the CPU kernels that hold our elements quickly, and only once.

Xsuite's prebuilt kernels come from a fixed list, and it keeps nothing else that it compiles. We
step into `ContextCpu.build_kernels`, and hand every build without our classes straight back.
"""

import hashlib
import os
import platform
import re
import shlex
import shutil
import sysconfig
from collections.abc import Callable, Iterable
from contextlib import chdir
from functools import wraps
from pathlib import Path
from typing import Any

import cffi
import xobjects as xo
import xtrack as xt

from .. import _disk_cache
from ..errors import NoCompiler
from . import private_names

# GCC stops inlining once a file has grown by 40 %. A stock kernel is padded by accessor wrappers
# and never gets there; ours does, and would copy each particle for every call, 10 to 30 % slower.
_FLAGS = ("-g0", "--param=inline-unit-growth=1000")
# Built into every serial tracker of ours, so that one build serves most lines and their edits.
_COMMON = (
    *(xt.Drift, xt.Marker, xt.Multipole, xt.Bend, xt.Quadrupole, xt.Sextupole, xt.Cavity),
    *(xt.DipoleEdge, xt.LineSegmentMap, xt.FirstOrderTaylorMap, xt.LimitRect, xt.LimitEllipse),
    *(xt.SimpleThinBend, xt.SimpleThinQuadrupole, xt.ParticlesMonitor),
)
_identified: dict[tuple[Any, ...], tuple[str, str, str]] = {}
_INCLUDE = re.compile(r'^\s*#\s*include\s*"([^"]+)"', re.MULTILINE)


@private_names()
def cache_kernels_of(classes: tuple[type, ...]) -> None:
    ours = {cls._XoStruct for cls in classes}  # type: ignore[attr-defined]
    original = xo.ContextCpu.build_kernels

    @wraps(original)
    def build_kernels(context: xo.ContextCpu, *args: Any, **options: Any) -> Any:
        asked = set(options.get("extra_classes", ()))
        own_files = options.get("module_name") or options.get("extra_source_files")
        if args or own_files or not asked & ours or not options.get("compile", True):
            return original(context, *args, **options)
        return _cached_kernels(original, context, options)

    xo.ContextCpu.build_kernels = build_kernels
    compile_tracker = xt.Tracker._compile_kernel_from_classes

    @wraps(compile_tracker)
    def with_common_classes(*args: Any, **options: Any) -> Any:
        asked = set(options.get("tracker_element_classes", ()))
        on_cpu = isinstance(options.get("context"), xo.ContextCpu)
        if asked & ours and on_cpu and not options["config"].XTRACK_TPSA_TRACK:
            common = () if options["context"].openmp_enabled else _COMMON
            options["tracker_element_classes"] = asked | ours | {c._XoStruct for c in common}
            # A line from a file lists its flags in another order, which would cost a new build.
            options["config"] = xt.tracker.TrackerConfig(sorted(options["config"].items()))
        elif asked & ours and isinstance(options.get("context"), xo.ContextPyopencl):
            # PoCL's macro of this name breaks every thick xtrack element that can be shifted.
            options["extra_headers"] = ["#undef length", *options.get("extra_headers", ())]
        return compile_tracker(*args, **options)

    xt.Tracker._compile_kernel_from_classes = staticmethod(with_common_classes)


def _cached_kernels(
    build: Callable[..., Any], context: xo.ContextCpu, options: dict[str, Any]
) -> Any:
    options = options | {"extra_compile_args": (*options.get("extra_compile_args", ()), *_FLAGS)}
    name, source, specialized = _identify(build, context, options)

    def compile_into(folder: Path) -> Path:
        _check_compiler(options.get("compiler_language", "c"))
        builder = _LeanBuilder(omp_num_threads=context.omp_num_threads)
        place = {"module_name": name, "containing_dir": folder, "save_source_as": None}
        try:
            with chdir(folder):  # cffi writes its sources to the working folder
                build(builder, **options | place)
        except cffi.VerificationError as error:
            raise NoCompiler(
                f"Compiling the kernel for xmcmillan's elements failed ({error}). It needs a "
                "working C and C++ compiler and Python's headers; see the compiler's output above."
            ) from error
        return folder / (name + sysconfig.get_config_var("EXT_SUFFIX"))

    def load(library: Path) -> Any:
        preload = options.get("preload_libraries", ())
        return context.kernels_from_file(
            name, options["kernel_descriptions"], library.parent, preload
        )

    kernels = _disk_cache.use(name, compile_into, load)
    for pyname, kernel in kernels.items():
        kernel.source, kernel.specialized_source = source, specialized
        kernel.description.pyname = pyname
    return kernels


def _identify(
    build: Callable[..., Any], context: xo.ContextCpu, options: dict[str, Any]
) -> tuple[str, str, str]:
    """The kernel's name in the cache, and its source before and after specialising.

    Writing the source out takes half a second, so a process does it once for each request.
    """
    apart = ("extra_classes", "kernel_descriptions")
    request = (
        frozenset(options["extra_classes"]),
        frozenset(options["kernel_descriptions"]),
        context.openmp_enabled,
        repr({key: value for key, value in options.items() if key not in apart}),
    )
    if request not in _identified:
        dry = next(iter(build(context, **options | {"compile": False}).values()))
        name = "xmcmillan_" + _key(dry.specialized_source, context, options)
        _identified[request] = name, dry.source, dry.specialized_source
    return _identified[request]


class _LeanBuilder(xo.ContextCpu):
    def compile_kernel(
        self, name: str, kernels: Any, cdefs: str, *args: Any, **options: Any
    ) -> Any:
        # Nearly all of a stock build goes into wrappers for field accessors that nothing calls.
        typedefs = [line for line in cdefs.splitlines() if line.lstrip().startswith("typedef")]
        return super().compile_kernel(name, kernels, "\n".join(typedefs), *args, **options)

    def kernels_from_file(self, *args: Any, **options: Any) -> dict[str, Any]:
        return {}  # the library is loaded from its place in the cache


def _key(source: str, context: xo.ContextCpu, options: dict[str, Any]) -> str:
    folders = [*context.get_installed_c_source_and_library_paths()[0]]
    folders += options.get("extra_include_dirs", ())
    facts = (
        source,
        _included(source, map(Path, folders)),
        sorted(options["kernel_descriptions"]),
        [options.get(f"extra_{name}") for name in ("compile_args", "link_args", "libraries")],
        context.openmp_enabled,
        (xt.__version__, xo.__version__, cffi.__version__),
        (sysconfig.get_config_var("EXT_SUFFIX"), platform.libc_ver()),
    )
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:24]


def _included(source: str, folders: Iterable[Path]) -> list[tuple[str, str]]:
    """The text of every header that the source reaches, so that editing one gives a new key."""
    roots, found = sorted(folders), dict[Path, tuple[str, str]]()
    pending: list[tuple[str, list[Path]]] = [(source, [])]
    while pending:
        text, beside = pending.pop()
        for name in set(_INCLUDE.findall(text)):
            path = next((f / name for f in beside + roots if (f / name).is_file()), None)
            if path is not None and (path := path.resolve()) not in found:
                found[path] = path.name, path.read_text(errors="replace")
                pending.append((found[path][1], [path.parent]))
    return sorted(found.values())


def _check_compiler(language: str) -> None:
    variable = "CXX" if language == "c++" else "CC"
    command = shlex.split(os.environ.get(variable) or sysconfig.get_config_var(variable) or "cc")
    if shutil.which(command[0]) is None:
        raise NoCompiler(
            f"xmcmillan's elements are compiled on first use, and no {language.upper()} compiler "
            f"was found ({command[0]!r}). Install one (Debian: build-essential; conda: compilers; "
            f"macOS: xcode-select --install), or name yours in the variable {variable}."
        )
