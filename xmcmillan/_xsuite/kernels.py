"""Compiles the CPU kernels that hold our elements quickly, and only once.

Xsuite's prebuilt kernels come from a fixed list, and it keeps nothing else that it compiles. We
step into `ContextCpu.build_kernels`, and hand a user's build without our classes straight back.
"""

import sysconfig
from collections.abc import Callable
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
from .kernel_names import compiler_command, compiler_key, source_key
from .lines import OwnContext

# GCC stops inlining once a file has grown by 40 %. A stock kernel is padded by accessor wrappers
# and never gets there; ours does, and would copy each particle for every call, 10 to 30 % slower.
_FLAGS = ("-g0", "--param=inline-unit-growth=1000", "-w")  # the warnings are Xsuite's own
# A tracker calls only track_line. This lets the compiler drop the kernels of single elements.
_DROP_UNCALLED = '#include "xobjects/headers/common.h"\n#undef GPUKERN\n#define GPUKERN GPUFUN'
# A single element's kernel has none of a line's flags, so it would seem to radiate.
_IN_A_LINE = "#define XM_IN_A_LINE"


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
        return _cached_kernels(original, context, options | _shared_build(classes, options))

    xo.ContextCpu.build_kernels = build_kernels
    compile_tracker = xt.Tracker._compile_kernel_from_classes

    @wraps(compile_tracker)
    def with_stock_classes(*args: Any, **options: Any) -> Any:
        asked, context = set(options.get("tracker_element_classes", ())), options.get("context")
        is_ours = asked & ours or isinstance(context, OwnContext)  # our copies of any line
        if is_ours:
            options["extra_headers"] = [_IN_A_LINE, *options.get("extra_headers", ())]
        if is_ours and isinstance(context, xo.ContextCpu):
            config = options["config"]
            if not config.XTRACK_TPSA_TRACK:
                stock = [] if context.openmp_enabled else _stock_classes(config)
                options["tracker_element_classes"] = asked | ours | {c._XoStruct for c in stock}
            # A line from a file lists its flags in another order, which would cost a new build.
            options["config"] = xt.tracker.TrackerConfig(sorted(config.items()))
        elif is_ours and isinstance(context, xo.ContextPyopencl):
            # PoCL's macro of this name breaks every thick xtrack element that can be shifted.
            options["extra_headers"] = ["#undef length", *options["extra_headers"]]
        return compile_tracker(*args, **options)

    xt.Tracker._compile_kernel_from_classes = staticmethod(with_stock_classes)


def _stock_classes(config: Any) -> list[Any]:
    """Those of xtrack's prebuilt kernel, so that one build serves every line made of them."""
    from xtrack.prebuilt_kernel_definitions import NO_SYNRAD_ELEMENTS, ONLY_XTRACK_ELEMENTS

    without_radiation = config.get("XTRACK_MULTIPOLE_NO_SYNRAD")  # a flag that is off is absent
    return ONLY_XTRACK_ELEMENTS + (NO_SYNRAD_ELEMENTS if without_radiation else [])


def _shared_build(classes: tuple[Any, ...], options: dict[str, Any]) -> dict[str, Any]:
    """The options that differ: a tracker needs one kernel, and single elements share a build."""
    wanted = options["kernel_descriptions"]
    if "track_line" in wanted:
        return {
            "kernel_descriptions": {"track_line": wanted["track_line"]},
            "extra_headers": [*options["extra_headers"], _DROP_UNCALLED],
        }
    if options.get("compiler_language") == "c++":
        classes = tuple(cls for cls in classes if getattr(cls, "_tracks_series", False))
        kernels = {c._track_kernel_name_tpsa: c._tpsa_track_kernel_description() for c in classes}
    else:
        kernels = {name: kernel for c in classes for name, kernel in c._kernels.items()}
    if not wanted.keys() <= kernels.keys():
        return {}
    structs = [cls._XoStruct for cls in classes]
    others = [cls for cls in options["extra_classes"] if cls not in structs]
    return {"kernel_descriptions": kernels, "extra_classes": structs + others}


def _cached_kernels(
    build: Callable[..., Any], context: xo.ContextCpu, options: dict[str, Any]
) -> Any:
    options = options | {"extra_compile_args": (*options.get("extra_compile_args", ()), *_FLAGS)}
    language = options.get("compiler_language", "c")
    stem, compiler = f"xmcmillan_{source_key(build, context, options)}_", compiler_key(language)
    # A batch node without a compiler takes what any compiler has made of these sources.
    name = stem + compiler if compiler else next(_disk_cache.names(stem), stem)

    def compile_into(folder: Path) -> Path:
        _check_compiler(language)
        builder = _LeanBuilder(omp_num_threads=context.omp_num_threads)
        place = {"module_name": name, "containing_dir": folder, "save_source_as": None}
        try:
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
        kernel.description.pyname = pyname
    return kernels


class _LeanBuilder(xo.ContextCpu):
    def compile_kernel(
        self, name: str, kernels: Any, cdefs: str, source: str, flags: Any, *args: Any, **more: Any
    ) -> Any:
        # Nearly all of a stock build goes into wrappers for field accessors that nothing calls.
        typedefs = "\n".join(c for c in cdefs.splitlines() if c.lstrip().startswith("typedef"))
        # cffi writes to the working folder. What a user's element names stays relative to theirs.
        flags = (*flags, "-iquote", str(Path.cwd()))
        for paths in ("extra_include_dirs", "extra_library_dirs"):
            more[paths] = [Path(path).absolute() for path in more[paths]]
        with chdir(more["containing_dir"]):
            return super().compile_kernel(name, kernels, typedefs, source, flags, *args, **more)

    def kernels_from_file(self, *args: Any, **options: Any) -> dict[str, Any]:
        return {}  # the library is loaded from its place in the cache


def _check_compiler(language: str) -> None:
    if compiler_key(language) is None:
        variable, command = compiler_command(language)
        raise NoCompiler(
            f"xmcmillan's elements are compiled on first use, and no {language.upper()} compiler "
            f"was found ({command[0]!r}). Install one (Debian: build-essential; conda: compilers; "
            f"macOS: xcode-select --install), or name yours in the variable {variable}."
        )
