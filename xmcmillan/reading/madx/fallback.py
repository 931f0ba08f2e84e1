"""Plain lattices that MAD-X rejects and xtrack's more lenient loader takes.

They have a negative drift, say, or a variable named like a command. Nothing checks this route, so
it declines all that the loader is known to misread.
"""

import re
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from pathlib import Path

import xtrack as xt

from ...ring.knobs import knob_names
from ..decoding import decode
from .folder import Folder, named_file
from .job import ASSIGNED, never_set
from .signs import without_double_signs
from .skips import OUTPUT
from .statements import Statement, statements, without_comments, words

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


def read_with_xtrack(paths: Sequence[Path]) -> tuple[xt.Environment, list[str]] | None:
    """With what is doubtful about it. None if this loader cannot read the files either."""
    with suppress(Exception), _as_plain_files(paths) as files:  # the loader raises all kinds
        env = xt.load([str(file) for file in files])
        _restore_fringe_integrals(env)
        sound_beam = env.particle_ref is None or env.particle_ref.p0c[0] > 0
        if env.lines and sound_beam and not _drops_a_field(env):
            return env, never_set(_unset(env, "".join(file.read_text() for file in files)))
    return None


def assign_with_xtrack(line: xt.Line, paths: Sequence[Path]) -> bool:
    """Strength files of mere assignments. The loader would not find a knob with capitals."""
    capitals = {name.lower() for name in knob_names(line) if name != name.lower()}
    with suppress(Exception), _as_plain_files(paths) as files:
        texts = [file.read_text() for file in files]
        whole = "".join(texts)
        commands = any(statement.command for statement in statements(whole, Path()))
        if not (commands or "->" in whole or capitals.intersection(words(whole))):
            for text in texts:
                line.vars.load(string=text, format="madx")
            return True
    return False


@contextmanager
def _as_plain_files(paths: Sequence[Path]) -> Iterator[list[Path]]:
    """The loader takes a file's variables before its elements, so each call starts a new one."""
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        folder, files = Folder(Path(scratch)), list[Path]()
        with suppress(_Stop):
            for path in paths:
                folder.job = path
                for part in filter(None, _parts(path, folder)):
                    files.append(Path(scratch) / f"{len(files)}.madx")
                    files[-1].write_text(part)
        yield files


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


def _unset(env: xt.Environment, text: str) -> list[str]:
    """The loader makes a variable of any word in a value, even of a `type`."""
    text = re.sub(r"type\s*:?=[^,;]*|\b(?:true|false)\b", "", text.lower())
    used = set(words(text)) - set(ASSIGNED.findall(text))
    return [name for name in knob_names(env) if name in used and not env.vars.val[name]]


def _drops_a_field(env: xt.Environment) -> bool:
    elements = map(env.get, env.elements.keys())
    stray = {key for e in elements for key, value in vars(e).items() if _is_set(value)}
    return any(_ACTING.fullmatch(key) or get_close_matches(key, _MISSPELT) for key in stray)


def _is_set(value: object) -> bool:
    return any(value) if isinstance(value, list) else isinstance(value, float | int) and value != 0
