"""From a pyAT lattice to a line."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from math import pi
from typing import Any

import at
import xtrack as xt

from ..._progress import progress
from ..._xsuite.environment import named_line, names_apart, shared_buffer
from ...errors import listing
from ..madx.node import Part
from .elements import losses_of, parts_of

NO_ENERGY = (
    "The lattice gives no energy, so the line has pyAT's default, electrons of 1 GeV. "
    "Set yours with line.set_particle_ref, or with --particle and --p0c."
)
_RADIATING = re.compile(r"(Rad|Quant)Pass$")
_LIMITS = (xt.LimitRect, xt.LimitEllipse)


def convert(lattice: Any) -> tuple[xt.Line, list[str]]:
    """The whole ring, with what is doubtful about it."""
    cell = [_as_tracked(element) for element in lattice]
    env = xt.Environment()
    with names_apart(env):
        names = _install(cell, env) * lattice.periodicity
        line = named_line(env, lattice.name or "ring", names)
    line.particle_ref = _reference_particle(lattice)
    return line, named(cell, losses_of) + named(lattice, _radiation) + _open_ring(lattice)


def named(elements: Iterable[Any], remarks: Callable[[Any], Iterable[str]]) -> list[str]:
    """Each remark once, with the names of the elements that it is about."""
    found: dict[str, dict[str, None]] = defaultdict(dict)
    for element in elements:
        for remark in remarks(element):
            found[remark][element.FamName] = None
    return [remark.replace("{}", listing(names)) for remark, names in found.items()]


def _as_tracked(element: Any) -> Any:
    """With RF on and radiation off, as in any line. AT switches both by the pass method."""
    copy = element.copy()
    copy.PassMethod = _RADIATING.sub("Pass", element.PassMethod)
    if isinstance(copy, at.RFCavity) and copy.PassMethod in ("IdentityPass", "DriftPass"):
        copy.PassMethod = "RFCavityPass"
    return copy


def _radiation(element: Any) -> Iterator[str]:
    if _RADIATING.search(element.PassMethod):
        yield (
            "AT has radiation on in {}. In the line it is off, until you call "
            "line.configure_radiation('mean')."
        )


def _install(cell: list[Any], env: xt.Environment) -> list[str]:
    """The members of a family share one element, unless they differ."""
    members = [(element.FamName, parts_of(element)) for element in progress(cell, "Converting")]
    versions = Counter(family for family, _ in {(family, repr(p)) for family, p in members})
    taken, buffer, seen = set(versions), shared_buffer(), Counter[str]()
    made: dict[tuple[str, str], str] = {}
    names: list[str] = []
    passed: list[Part] = []  # the apertures since the last element that moves a particle
    for family, parts in members:
        seen[family] += 1
        name = family if versions[family] == 1 else f"{family}:{seen[family]}"
        for part in parts:
            if part.kind in _LIMITS:
                if part.suffix and part in passed:
                    continue
                passed.append(part)
            elif part.kind is not xt.Marker:
                passed = []
            if (name, part.suffix) not in made:
                full = name + part.suffix
                while full != family and full in taken:
                    full += "_"
                taken.add(full)
                made[name, part.suffix] = full
                env.elements[full] = part.build(**buffer)
            names.append(made[name, part.suffix])
    return names


def _reference_particle(lattice: Any) -> xt.Particles:
    """AT's default particle has no mass, which Xsuite's must have."""
    particle = lattice.particle
    mass = float(particle.rest_energy) or xt.ELECTRON_MASS_EV
    if particle.name == "antiproton":  # pyAT gives it the muon's mass
        mass = xt.PROTON_MASS_EV
    if not lattice.energy > mass:
        raise ValueError(
            f"its energy, {lattice.energy:g} eV, must be the total one, above the mass"
        )
    return xt.Particles(mass0=mass, q0=particle.charge, energy0=lattice.energy)


def _open_ring(lattice: Any) -> list[str]:
    bends = [e for e in lattice if isinstance(e, at.Dipole)]
    turns = abs(sum(e.BendingAngle for e in bends)) * lattice.periodicity / (2 * pi)
    if lattice.periodicity == 1 or not bends or abs(turns - 1) < 0.01:
        return []
    return [
        f"The lattice's periodicity is {lattice.periodicity}, and so many cells bend by "
        f"{360 * turns:.4g} degrees. Correct it in the file if that is not the ring."
    ]
