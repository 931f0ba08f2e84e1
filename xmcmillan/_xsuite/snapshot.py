"""Whether a line has changed."""

import xtrack as xt

from . import private_names
from .bodies import raw_body
from .classes import role_of
from .copying import copy_line
from .lines import is_laid_out, placed_elements


@private_names()
def state_of(line: xt.Line) -> int:
    """A number that changes with the order of the elements, and with any of their fields."""
    line = line if is_laid_out(line) else copy_line(line)
    elements, parents = placed_elements(line)
    distinct = {id(element): element for element in elements}.values()
    acting = (e for e in distinct if hasattr(e, "_xobject") and role_of(e.__class__) != "idle")
    return hash((*line.element_names, *(raw_body(element, parents) for element in acting)))
