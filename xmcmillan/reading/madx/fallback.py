"""Plain lattices that MAD-X rejects and xtrack's more lenient loader takes.

They have a negative drift, say, or a variable named like a command. Nothing checks this route, so
it declines all that the loader is known to misread.
"""

import re
import warnings
from collections.abc import Iterator, Sequence
from difflib import get_close_matches
from pathlib import Path

import xtrack as xt

from ..decoding import decode
from .folder import Folder, named_file
from .skips import OUTPUT, without_double_signs
from .statements import Statement, statements, without_comments

_NO_EFFECT = {"use", "option", "select", "plot", "setplot"}
_JOBS = {"match", "seqedit", "makethin", "extract", "ealign", "efcomp", "seterr", "correct"}
_JOBS |= {"exec", "setvars", "readtable", "system", "chdir"}
_MISREAD = re.compile(
    r"\b(?:rbarc|thin_foc|thin_cf|(?:fintx|bv) ?:?= ?-|kill_e.._fringe(?! ?:?= ?false)"
    r"|k\dl\b.*\bk\dl\b)|^use\b.*\brange"
)
# The loader keeps any attribute that it does not know, without effect.
_ACTING = re.compile(r"k.*|h[12]|[hv]kick|d[xys]|dphi|dtheta|dpsi|current|fringe|t\d*|e\d|\w")
_MISSPELT = ["angle", "tilt", "fint", "fintx", "hgap", "volt", "lag", "lrad"]


class _Stop(Exception):
    pass


def read_with_xtrack(paths: Sequence[Path], scratch: Path) -> xt.Environment | None:
    """None if this loader cannot read the files either."""
    folder, parts = Folder(scratch), list[str]()
    try:
        try:
            for folder.job in paths:
                parts.extend(_parts(folder.job, folder))
        except _Stop:
            pass
        # It takes the variables of a file before its elements, so each call starts a new one.
        files = [scratch / f"{i}.madx" for i in range(len(parts))]
        for file, part in zip(files, parts, strict=True):
            file.write_text(part)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            env = xt.load([str(file) for file in files if file.stat().st_size])
        _restore_fringe_integrals(env)
        return None if _drops_a_field(env) or not env.lines else env
    except Exception:  # the loader raises all kinds
        return None


def _parts(path: Path, folder: Folder) -> Iterator[str]:
    kept: list[str] = []
    for statement in statements(without_comments(decode(path.read_bytes())), path):
        command, text = statement.command, " ".join(statement.text.lower().split())
        if statement.blocks or command in _JOBS or _MISREAD.search(text):
            raise ValueError(f"only MAD-X can run {statement.place}")
        if command in ("call", "return", "stop", "exit", "quit"):
            yield "".join(kept)
            kept = []
            if command == "return":
                return
            if command != "call":
                raise _Stop
            yield from _parts(folder.find(named_file(statement), path), folder)
        elif command not in _NO_EFFECT and not OUTPUT.fullmatch(command):
            kept.append(_with_madxs_signs(statement) + ";\n")
    yield "".join(kept)


def _with_madxs_signs(statement: Statement) -> str:
    """The loader reads -a^2 as (-a)^2."""
    text = without_double_signs(statement.text)
    return re.sub(r"([=(,{]\s*)-", r"\1-1*", text) if "^" in text else text


def _restore_fringe_integrals(env: xt.Environment) -> None:
    """The loader files a dipedge's fint under a name that the element does not use."""
    for name in env.elements.keys():  # noqa: SIM118
        if isinstance(edge := env.get(name), xt.DipoleEdge) and hasattr(edge, "edge_entry_fint"):
            stray = env.ref[name].edge_entry_fint.xdeps
            env.ref[name].fint = stray.value if stray.expr is None else stray.expr


def _drops_a_field(env: xt.Environment) -> bool:
    elements = map(env.get, env.elements.keys())
    stray = {key for e in elements for key, value in vars(e).items() if _is_set(value)}
    return any(_ACTING.fullmatch(key) or get_close_matches(key, _MISSPELT) for key in stray)


def _is_set(value: object) -> bool:
    return any(value) if isinstance(value, list) else isinstance(value, float | int) and value != 0
