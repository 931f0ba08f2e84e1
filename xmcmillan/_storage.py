"""Versioned JSON files. Each format has a version and a saved sample under tests/data."""

import json
import os
import uuid
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

T = TypeVar("T")
Document = dict[str, Any]
PathLike = str | os.PathLike[str]


def document(kind: str, version: int, **fields: Any) -> Document:
    return {"format": f"xmcmillan.{kind}", "version": version, **plain(fields)}


def plain(value: Any) -> Any:
    """Built-in types only, with null for NaN, so that any JSON reader takes the file."""
    if isinstance(value, dict):
        return {key: plain(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.floating | float):
        return np.where(np.isfinite(value), np.asarray(value, object), np.array(None)).tolist()
    return list(value) if isinstance(value, tuple) else value


def floats(value: Any) -> np.ndarray:
    """The array that `document` stored; null reads as NaN."""
    return np.array(value, dtype=float)


def check_format(doc: Any, kind: str, version: int) -> None:
    found = doc.get("format") if isinstance(doc, dict) else None
    if found != f"xmcmillan.{kind}":
        holds = f"it holds an {found}" if found else "it was not written by xmcmillan"
        raise ValueError(holds)
    if doc["version"] > version:
        raise ValueError(
            f"its format version {doc['version']} is newer than this release reads ({version}); "
            "upgrade xmcmillan"
        )


def write(path: PathLike, doc: Document) -> None:
    """Write atomically: an interrupted save leaves the old file whole."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: the folder {path.parent} does not exist.")
    scratch = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        scratch.write_text(json.dumps(doc, allow_nan=False), encoding="utf-8")
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def read(path: PathLike, kind: str, build: Callable[[Document], T]) -> T:
    try:
        return build(json.loads(Path(path).read_bytes()))
    except (json.JSONDecodeError, UnicodeDecodeError) as error:
        cause = f"it is truncated or not JSON ({error})"
    except (KeyError, TypeError, IndexError, AttributeError, RecursionError) as error:
        cause = f"it is damaged ({error!r})"
    except ValueError as error:
        cause = str(error)
    raise ValueError(f"Cannot open {path} as a {kind}: {cause}.")
