"""Which knobs drive what."""

from collections.abc import Collection, Iterable, Mapping
from functools import cached_property

import xtrack as xt

from .._xsuite.classes import is_rf
from .._xsuite.expressions import ELEMENT, VARIABLE, Node, assignments, fields_read
from .._xsuite.lines import Element, known_elements
from ..errors import suggestion, warn
from .smoothness import Ranges, abrupt_targets

Graph = Mapping[Node, Collection[Node]]


def _walk(graph: Graph, nodes: Iterable[Node], stop: Collection[Node] = ()) -> set[Node]:
    """These and all that they lead to, without going on from any in `stop`."""
    found, pending = set[Node](), list(nodes)
    while pending:
        if (node := pending.pop()) not in found:
            found.add(node)
            pending += () if node in stop else graph.get(node, ())
    return found


def _variables(names: Iterable[str]) -> set[Node]:
    return {(VARIABLE, name) for name in names}


def _named(container: str, nodes: Iterable[Node]) -> set[str]:
    return {name for of, name in nodes if of == container}


class Knobs:
    """A line's expressions as a graph. A slice or a replica depends on its parent too."""

    def __init__(self, line: xt.Line) -> None:
        self._line, self._elements, self.assignments = line, known_elements(line), assignments(line)
        self._parents = {
            (ELEMENT, name): {(ELEMENT, parent)}
            for name, element in self._elements.items()
            if (parent := getattr(element, "parent_name", None))
        }
        self._sources = {node: set(parent) for node, parent in self._parents.items()}
        for each in self.assignments:
            self._sources.setdefault(each.target, set()).update(each.sources)

    @cached_property
    def _readers(self) -> Graph:
        readers: dict[Node, set[Node]] = {}
        for target, sources in self._sources.items():
            for source in sources:
                readers.setdefault(source, set()).add(target)
        return readers

    def _behind(self, elements: Iterable[str], stop: Collection[str] = ()) -> set[Node]:
        return _walk(self._sources, ((ELEMENT, name) for name in elements), _variables(stop))

    def _ahead(self, nodes: set[Node], stop: Collection[str] = ()) -> set[Node]:
        return _walk(self._readers, nodes, _variables(stop) - nodes)

    def names_driven(self, variables: Iterable[str], stop: Collection[str] = ()) -> set[str]:
        """Of the elements that these reach, other than through the variables in `stop`."""
        return _named(ELEMENT, self._ahead(_variables(variables), stop))

    def elements_driven(self, variable: str) -> list[Element]:
        """Those that it acts on, without their slices and replicas."""
        reached = (self._elements[name] for name in sorted(self.names_driven([variable])))
        return [element for element in reached if not getattr(element, "parent_name", None)]

    def accelerates(self, variable: str) -> bool:
        """Whether it drives a betatron core: a change of energy that is the same for all."""
        elements, kinds = self.elements_driven(variable), xt.Cavity | xt.ReferenceEnergyIncrease
        return bool(elements) and all(isinstance(e, kinds) and not is_rf(e) for e in elements)

    def with_driven_field(self, fields: Collection[str]) -> set[str]:
        """The names of the elements in which an expression sets one of these."""
        targets = (each.target for each in self.assignments if each.field in fields)
        return _named(ELEMENT, targets) & self._elements.keys()

    def names_setting(self, variables: Iterable[str], fields: Collection[str]) -> set[str]:
        """Of the elements in which these variables reach one of these fields."""
        reached = self._ahead(_variables(variables))
        hit = (each for each in self.assignments if each.field in fields and each.sources & reached)
        return _named(ELEMENT, (each.target for each in hit))

    def tied_to(self, elements: Iterable[str]) -> set[str]:
        """The elements that would change with one of these, or with its parent."""
        family = {(ELEMENT, name) for name in elements}
        return _named(ELEMENT, self._ahead(_walk(self._parents, family)))

    def abrupt_in(self, ranges: Ranges) -> set[str]:
        """The elements that these knobs reach through a function with narrow features."""
        reached = self._ahead(_variables(ranges))
        moved = [each for each in self.assignments if each.target in reached]
        abrupt = abrupt_targets(self._line, moved, ranges)
        return _named(ELEMENT, self._ahead(abrupt, stop=ranges))

    def variables_behind(self, elements: Iterable[str], stop: Collection[str] = ()) -> set[str]:
        """Those that drive these elements, not counting what acts only through `stop`."""
        return _named(VARIABLE, self._behind(elements, stop))

    def fields_behind(self, elements: Iterable[str], stop: Collection[str] = ()) -> dict[str, Node]:
        """Likewise the fields of other elements and of particles, by their text."""
        behind = self._behind(elements, stop) - _variables(stop)
        read = (fields_read(each) for each in self.assignments if each.target in behind)
        return {text: node for fields in read for text, node in fields.items()}

    def variables_reading(self, variable: str) -> list[str]:
        """Those in whose own expression this one stands."""
        return sorted(_named(VARIABLE, self._readers.get((VARIABLE, variable), ())))

    def is_read(self, variable: str) -> bool:
        return (VARIABLE, variable) in self._readers

    def needed_by(self, elements: Iterable[str]) -> set[Node]:
        """All that these elements, and every variable and particle, depend on."""
        others = (node for node in self._sources if node[0] != ELEMENT)
        return self._behind(elements) | _walk(self._sources, others)


def knob_names(line: xt.Line) -> list[str]:
    return [name for name in line.vars.keys() if not name.startswith("__")]  # noqa: SIM118


def check_knob(line: xt.Line, name: str) -> None:
    """xtrack creates any knob that is assigned to, so a misspelling would pass."""
    if name not in knob_names(line):
        raise ValueError(f"There is no knob {name!r}. {suggestion(str(name), knob_names(line))}")


def check_ramped(line: xt.Line, names: Iterable[str]) -> None:
    for name in names:
        check_knob(line, name)
        if name != (live := line.metadata.get("reduction", {}).get("knob", name)):
            raise ValueError(
                f"This ring was reduced with knob={live!r}, and {name!r} does not reach into its "
                "maps. Pass the full ring."
            )


def check_live_knobs(line: xt.Line, names: Collection[str]) -> None:
    knobs = Knobs(line) if names else None
    for name in names:
        check_knob(line, name)
        if knobs and not knobs.is_read(name):
            warn(f"Nothing depends on the knob {name!r}. In MAD-X, assign with := for it to act.")
