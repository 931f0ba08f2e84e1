"""Whether a line has changed."""

from collections import defaultdict
from zlib import crc32

import numpy as np
import xtrack as xt

from . import private_names
from .bodies import raw_body, settings_and_strengths, stored_bytes
from .classes import role_of
from .copying import copy_line
from .lines import is_laid_out, is_slice, placed_elements


@private_names()
def state_of(line: xt.Line) -> int:
    """A number that changes with the order of the elements, and with any of their fields."""
    line = line if is_laid_out(line) else copy_line(line)
    elements, parents = placed_elements(line)
    distinct = {id(element): element for element in elements}.values()
    acting = (e for e in distinct if hasattr(e, "_xobject") and role_of(e.__class__) != "idle")
    return hash((*line.element_names, *(raw_body(element, parents) for element in acting)))


@private_names()
def magnets_of(line: xt.Line) -> tuple[int, np.ndarray]:
    """A checksum of the line's magnet models, and its summed multipoles from the sextupole up.

    The checksum is the same in every process, and ignores strengths and misalignments.
    """
    elements, parents = placed_elements(line if is_laid_out(line) else copy_line(line))
    by_class = defaultdict(list)
    for element in {id(e): e for e in [*elements, *parents.values()]}.values():
        by_class[element.__class__].append(element)
    checksum, strengths = len(elements), []
    for cls, members in by_class.items():
        if role_of(cls) != "series" or is_slice(members[0]):
            continue
        by_size = defaultdict(list)
        for data in map(stored_bytes, members):
            by_size[len(data)].append(data)
        for bodies in by_size.values():
            settings, sums = settings_and_strengths(cls, bodies)
            checksum = crc32(settings, checksum)
            strengths.append(sums)
    return checksum, np.sum(strengths, axis=0)
