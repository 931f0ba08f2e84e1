"""Files that are slow to build, kept in the user's cache folder.

An entry is a folder ``<name>-<checksum>`` that appears by one rename, so a reader sees all of it
or none, and a damaged one is known by its checksum.
"""

import fcntl
import hashlib
import os
import shutil
import tempfile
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


def _roots() -> Iterator[Path]:
    yield Path(os.environ.get("XMCMILLAN_CACHE") or user_cache_path("xmcmillan")).absolute()
    # For a read-only home. Code is loaded from here, so the folder must be ours alone.
    spare = Path(tempfile.gettempdir()) / f"xmcmillan-{os.getuid()}"
    if not os.path.lexists(spare) or _is_private(spare):
        yield spare


def _is_private(folder: Path) -> bool:
    status = folder.lstat()
    return status.st_uid == os.getuid() and not status.st_mode & 0o022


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
