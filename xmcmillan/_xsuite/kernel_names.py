"""The name of a kernel in the cache: a hash of its sources, and one of the compiler."""

import hashlib
import os
import platform
import re
import shlex
import shutil
import subprocess
import sysconfig
from collections.abc import Callable, Iterable
from functools import cache, partial
from importlib.metadata import version
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import cffi
import xobjects as xo
import xtrack as xt

_INCLUDE = re.compile(rb'#[ \t]*include[ \t]*"([^"]+)"')
# What setuptools puts on the compiler's and the linker's command line.
_FLAG_VARIABLES = ("CFLAGS", "CXXFLAGS", "CPPFLAGS", "LDFLAGS", "LDSHARED", "LDCXXSHARED")
_known: dict[tuple[Any, ...], str] = {}


def source_key(build: Callable[..., Any], context: xo.ContextCpu, options: dict[str, Any]) -> str:
    """Of all that ``build(context, **options)`` would compile. A process finds it once."""
    apart = ("extra_classes", "kernel_descriptions")
    request = (
        frozenset(options["extra_classes"]),
        frozenset(options["kernel_descriptions"]),
        context.openmp_enabled,
        repr({key: value for key, value in options.items() if key not in apart}),
    )
    if request not in _known:
        outliner = _Outliner(omp_num_threads=context.omp_num_threads)
        dry = next(iter(build(outliner, **options | {"compile": False}).values()))
        _known[request] = _key(dry.specialized_source, context, options)
    return _known[request]


def compiler_command(language: str) -> tuple[str, list[str]]:
    """The variable that names the compiler, and its words."""
    variable = "CXX" if language == "c++" else "CC"
    named = os.environ.get(variable) or sysconfig.get_config_var(variable) or "cc"
    return variable, shlex.split(named)


def compiler_key(language: str) -> str | None:
    """Of the compiler, its version and the flags that it is given. None if there is none."""
    program, *words = compiler_command(language)[1]
    if (path := shutil.which(program)) is None:
        return None
    flags = [(os.environ.get(name), sysconfig.get_config_var(name)) for name in _FLAG_VARIABLES]
    return _hash((words, _version_of(path, *words), flags))[:8]


@cache
def _version_of(*command: str) -> bytes:
    asked = subprocess.run([*command, "--version"], stdin=subprocess.DEVNULL, capture_output=True)
    return asked.stdout.partition(b"\n")[0]  # the rest is in the user's language


class _Outliner(xo.ContextCpu):
    """Writes the layout of xtrack's own classes in place of their accessors, which take seconds."""

    def _build_sources(self, classes: list[Any], **options: Any) -> Any:
        return super()._build_sources(classes=list(map(_outline, classes)), **options)


def _outline(cls: Any) -> Any:
    if not getattr(cls, "_DressingClass", object).__module__.startswith("xtrack."):
        return cls
    layout = cls.__name__, [(f.name, f.ftype.__name__, f.offset) for f in cls._fields]
    return SimpleNamespace(_gen_c_api=partial(repr, layout), _extra_c_sources=cls._extra_c_sources)


def _key(source: str, context: xo.ContextCpu, options: dict[str, Any]) -> str:
    folders = [*context.get_installed_c_source_and_library_paths()[0]]
    folders += options.get("extra_include_dirs", ())
    facts = (
        source,
        _included(source, map(Path, folders)),
        sorted(options["kernel_descriptions"]),
        [options.get(f"extra_{name}") for name in ("compile_args", "link_args", "libraries")],
        context.openmp_enabled,
        (xt.__version__, xo.__version__, cffi.__version__, version("madng-tpsa")),
        (sysconfig.get_config_var("EXT_SUFFIX"), platform.libc_ver()),
    )
    return _hash(facts)[:24]


def _hash(facts: object) -> str:
    return hashlib.sha256(repr(facts).encode()).hexdigest()


def _included(source: str, folders: Iterable[Path]) -> list[tuple[str, str]]:
    """A hash of every header that the source reaches, so that editing one gives a new key."""
    roots, found = sorted(folders), dict[Path, tuple[str, str]]()
    pending = [(source.encode(), Path.cwd())]
    while pending:
        text, beside = pending.pop()
        for name in map(os.fsdecode, set(_INCLUDE.findall(text))):
            path = next((f / name for f in (beside, *roots) if (f / name).is_file()), None)
            if path is not None and (path := path.resolve()) not in found:
                header = path.read_bytes()
                found[path] = path.name, hashlib.sha256(header).hexdigest()
                pending.append((header, path.parent))
    return sorted(found.values())
