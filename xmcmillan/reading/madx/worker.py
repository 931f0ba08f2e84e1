"""The program in which MAD-X runs, since a fatal error ends its process. It is never imported.

Each line of standard input is a list of requests in JSON. For each, MAD-X's own output follows on
standard output, and then the reply, on a line that starts with a record separator.
"""

import ctypes
import json
import os
import shutil
import sys
import threading
import time
from itertools import chain
from typing import Any

import numpy

numpy.__all__ = []  # cpymad star-imports numpy, which would double the time to start
from cpymad import libmadx  # noqa: E402
from cpymad.util import name_to_internal  # noqa: E402


def attributes(command: dict[str, Any]) -> dict[str, Any]:
    return {key: (p.value, p.expr) for key, p in command["data"].items()}


def variables() -> dict[str, Any]:
    """The value of each, with its expression if that is deferred."""
    found = {name: libmadx.get_var(name) for name in libmadx.get_globals()}
    return {
        name: (float(v.value), v.expr if v.var_type == 2 else None)
        for name, v in found.items()
        if not isinstance(v.value, str) and not name.startswith("__")
    }


def element(name: str) -> dict[str, Any]:
    index = libmadx.get_global_element_index(name)
    return attributes(libmadx.get_global_element(index)) if index >= 0 else {}


def lineage(name: str) -> list[str]:
    """An element and its classes, down to MAD-X's own. Empty if there is no such element."""
    found: list[str] = []
    while name not in found and (index := libmadx.get_global_element_index(name)) >= 0:
        found.append(name)
        name = libmadx.get_global_element(index)["parent"]
    return found


def nodes(sequence: str) -> list[dict[str, Any]]:
    """The expanded sequence. An element's attributes come with its first occurrence only."""
    found = []
    for index in range(libmadx.get_expanded_element_count(sequence)):
        node = libmadx.get_expanded_element(sequence, index)
        field, align = node["field_errors"], node["align_errors"]
        found.append(
            {key: node[key] for key in ("name", "base_type", "occ_cnt", "length")}
            | {
                "attributes": attributes(node) if node["occ_cnt"] <= 1 else None,
                "label": name_to_internal(node["node_name"]),  # as in a table
                "correction": (node["chkick"], node["cvkick"]),
                "field_errors": field and (field.dkn, field.dks),
                "align_errors": align and align._asdict(),
            }
        )
    return found


def beam(name: str) -> dict[str, Any]:
    return {key: value for key, (value, _) in attributes(libmadx.get_beam(name)).items()}


def options() -> dict[str, Any]:
    return {key: value for key, (value, _) in attributes(libmadx.get_options()).items()}


def active() -> str | None:
    try:
        return libmadx.get_active_sequence_name()
    except RuntimeError:
        return None


def columns(table: str, names: list[str]) -> dict[str, list[Any]]:
    if not libmadx.table_exists(table):
        return {}
    return {name: libmadx.get_table_column(table, name).tolist() for name in names}


OWN = (variables, element, lineage, nodes, beam, options, active, columns)
REQUESTS = {f.__name__: f for f in OWN} | {
    "input": libmadx.input,
    "value": libmadx.eval,
    "sequences": libmadx.get_sequence_names,
    "expanded": libmadx.is_sequence_expanded,
    "commands": libmadx.get_defined_command_names,
    "classes": lambda: list(libmadx.get_base_type_names()),
    "beams": libmadx.get_beam_names,
}


def die_with(parent: int, folder: str) -> None:
    """A parent that is killed cannot clean up, and the job may be in an endless loop."""
    while os.getppid() == parent:
        time.sleep(0.2)
    shutil.rmtree(folder, ignore_errors=True)
    os._exit(1)


def serve(parent: int, folder: str) -> None:
    watch = threading.Thread(target=die_with, args=(parent, folder), daemon=True)
    watch.start()
    requests = os.fdopen(os.dup(0))
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    flush = ctypes.CDLL(None).fflush
    libmadx.start()
    for name, *arguments in chain.from_iterable(map(json.loads, requests)):
        reply = json.dumps(REQUESTS[name](*arguments))
        flush(None)
        sys.stdout.write(f"\n\x1e{reply}\n")
        sys.stdout.flush()
    watch.join()


if __name__ == "__main__":
    serve(int(sys.argv[1]), sys.argv[2])
