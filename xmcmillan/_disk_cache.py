"""Files that are slow to build, kept in the user's cache folder.

An entry is a folder ``<name>-<checksum>`` that appears by one rename, so a reader sees all of it
or none, and a damaged one is known by its checksum.
"""

import fcntl
import grp
import hashlib
import os
import pwd
import shutil
import stat
import tempfile
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TypeVar

from platformdirs import user_cache_path

T = TypeVar("T")


def use(name: str, build: Callable[[Path], Path], load: Callable[[Path], T]) -> T:
    """Load the file kept under `name`. If there is none, `build` makes it in a given folder."""
    for root in _roots():
        if (found := _find(root, name)) is not None:
            return load(found)
    for root in _roots():
        with _exclusive(root, name) as scratch:
            if scratch is not None:  # another process may have built it while we waited
                return load(_find(root, name) or _store(build(scratch), root, name))
    with tempfile.TemporaryDirectory() as folder:
        return load(build(Path(folder)))


def names(prefix: str) -> Iterator[str]:
    """The names that begin with `prefix` and have a sound entry."""
    for root in _roots():
        found = {entry.name.rpartition("-")[0] for entry in root.glob(f"{prefix}*-*")}
        yield from (name for name in sorted(found) if _find(root, name))


def _roots() -> Iterator[Path]:
    """Code is loaded from these folders, so nobody else may be able to write to them."""
    main = Path(os.environ.get("XMCMILLAN_CACHE") or user_cache_path("xmcmillan")).absolute()
    if not os.path.isdir(main) or _is_private(main.stat(), owners=(os.getuid(), 0)):
        yield main  # root may have filled it, as in a container's image
    else:
        warnings.warn(
            f"The cache folder {main} is not used, since another user owns it or can write to "
            "it. Run chmod go-w on it, or set XMCMILLAN_CACHE to a folder of your own.",
            stacklevel=1,
        )
    spare = Path(tempfile.gettempdir()) / f"xmcmillan-{os.getuid()}"  # for a read-only home
    if not os.path.lexists(spare) or _is_private(spare.lstat(), owners=(os.getuid(),)):
        yield spare


def _is_private(status: os.stat_result, owners: tuple[int, ...]) -> bool:
    if status.st_uid not in owners or status.st_mode & stat.S_IWOTH:
        return False
    if not status.st_mode & stat.S_IWGRP:
        return True
    try:  # many systems give each user a group of their own, and let it write
        group, owner = grp.getgrgid(status.st_gid), pwd.getpwuid(status.st_uid).pw_name
    except KeyError:
        return False
    return {group.gr_name, *group.gr_mem} == {owner}


def _checksum(path: Path) -> str:
    return hashlib.sha256(path.read_bytes()).hexdigest()[:16]


def _find(root: Path, name: str) -> Path | None:
    with suppress(OSError):
        for path in root.glob(f"{name}-*/{name}*"):
            with suppress(OSError):
                if path.parent.name == f"{name}-{_checksum(path)}":
                    return path
    return None


@contextmanager
def _exclusive(root: Path, name: str) -> Iterator[Path | None]:
    """An empty folder to build in, once no other process is building; None if not writable."""
    try:
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        lock = (root / f"{name}.lock").open("w") if root in _roots() else None
    except OSError:
        lock = None
    if lock is None:
        yield None
        return
    with lock:
        with suppress(OSError):  # without locks, as on some network disks, each process builds
            fcntl.flock(lock, fcntl.LOCK_EX)  # a killed holder releases it
            for abandoned in root.glob(f"{name}.build*"):
                shutil.rmtree(abandoned, ignore_errors=True)
        with tempfile.TemporaryDirectory(dir=root, prefix=f"{name}.build") as scratch:
            yield Path(scratch)


def _store(built: Path, root: Path, name: str) -> Path:
    entry, staged = root / f"{name}-{_checksum(built)}", built.parent / "entry"
    staged.mkdir()
    built.rename(staged / built.name)
    for damaged in root.glob(f"{name}-*") if _find(root, name) is None else ():
        shutil.rmtree(damaged, ignore_errors=True)
    try:
        staged.rename(entry)
    except OSError:
        return staged / built.name  # the same entry has just arrived from another process
    return entry / built.name
