"""The files that a job names. MAD-X sees only decoded copies, and writes only to its own folder."""

import os
import re
from pathlib import Path

from ..decoding import decode
from .apertures import SHAPES
from .process import MadxError
from .statements import QUOTED, Statement, without_comments

READERS = {"call", "readtable", "readmytable", "sxfread", "sddsin", "copyfile", "renamefile"}
READERS |= {"seterr", "readcorr", "setcorr", "getorbit", "getkick", "getdisp"}
# Attributes that name a file; `to` and `echo` have other meanings in other commands.
FILE_KEYS = r"\w*file(?:name)?|[cm]list|folder|dir|offsetelem|pipefile"
_OWN_KEYS = {"copyfile": "|to", "renamefile": "|to", "assign": "|echo"}
_INPUT_KEYS = {"halofile", "trueprofile", "offsetelem", "pipefile"}


def _attribute(statement: Statement) -> re.Pattern[str]:
    keys = FILE_KEYS + "|apertype" + _OWN_KEYS.get(statement.command, "")
    return re.compile(rf"{QUOTED}|(?<=[,\s])({keys})\s*:?=\s*({QUOTED}|[^,]*)", re.IGNORECASE)


def _unquoted(value: str) -> str:
    return value.strip().strip("\"'")


def named_file(statement: Statement) -> str:
    """What a `call` or a `chdir` names."""
    for found in _attribute(statement).finditer(statement.text):
        if found[1] and _unquoted(found[2]):
            return _unquoted(found[2])
    if bare := re.search(QUOTED, statement.text):
        return _unquoted(bare[0])
    raise MadxError(f"the {statement.command} names no file")


def _vertices(path: Path) -> str:
    """An aperture's file of x and y, as the attributes that say the same."""
    numbers = without_comments(decode(path.read_bytes())).split()
    return f"aper_vx={{{','.join(numbers[::2])}}}, aper_vy={{{','.join(numbers[1::2])}}}"


class Folder:
    def __init__(self, scratch: Path) -> None:
        self._scratch, self._current = scratch, Path()
        self.job = Path()  # the file given by the user that is being run

    def change(self, statement: Statement) -> None:
        name = self._current / named_file(statement)
        beside = self.job.parent / name
        self._current = beside.absolute() if beside.is_dir() else name

    def _own_name(self, name: str) -> str:
        return re.sub(r"[^\w.-]", "+", os.path.normpath(self._current / name))[-200:]

    def find(self, name: str, caller: Path) -> Path:
        """What the job wrote under this name; or a file beside the caller, the job, or here."""
        folders = [caller.parent, self.job.parent, Path()]
        if self._current != Path():
            folders.insert(0, self._current)
        for spelling in (name, name.lower()):  # MAD-X lowers a name that has no quotes
            own = self._scratch / self._own_name(spelling)
            for path in (own, *(folder / spelling for folder in folders)):
                if path.is_file():
                    return path
        raise MadxError(f"there is no file {name}, beside the job or in the working folder")

    def confined(self, statement: Statement) -> str:
        """The statement, with every file that it names moved to MAD-X's own folder."""

        def move(found: re.Match[str]) -> str:
            key = (found[1] or "").lower()
            if not key or (name := _unquoted(found[2])).lower() == "terminal":
                return found[0]
            if key == "apertype":
                is_shape = name.lower() in (*SHAPES, "polygon", "")
                return found[0] if is_shape else _vertices(self.find(name, statement.file))
            name = name if found[2][:1] in "\"'" else name.lower()
            own = self._own_name(name)
            if key in _INPUT_KEYS or (key == "file" and statement.command in READERS):
                source = self.find(_unquoted(found[2]), statement.file)
                if source.parent != self._scratch:
                    (self._scratch / own).write_text(decode(source.read_bytes()), "utf-8")
            return f'{key}="{own}"'

        if not statement.command:
            return statement.text
        return _attribute(statement).sub(move, statement.text)
