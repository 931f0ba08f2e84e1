"""The one place that touches Xsuite's private names. tests/test_xsuite.py pins each of them."""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import xobjects as xo
import xtrack as xt

Element = Any
# The power-series kernel accepts these, but leaves out the RF classes' transverse kick without a
# word, and can test the aperture on the orbit only.
_NOT_SERIES = {
    xt.RFMultipole,
    xt.CrabCavity,
    xt.ThickSliceCrabCavity,
    xt.ThinSliceCrabCavity,
    xt.LimitRectEllipse,
}


@contextmanager
def private_names() -> Iterator[None]:
    """Turn the failure that a changed Xsuite would cause into a clear message."""
    try:
        yield
    except (AttributeError, ImportError) as error:
        raise RuntimeError(
            f"xmcmillan relies on a part of Xsuite that xtrack {xt.__version__} does not have "
            f"({error}). Install the versions that xmcmillan declares, or upgrade xmcmillan."
        ) from error


@cache
def _context(owner: Any = None) -> xo.ContextCpu:
    """Our own serial context. Contexts cache kernels by class name, so each class gets one."""
    context = xo.ContextCpu()
    context.allow_kernel_compilation = True
    return context


@cache
@private_names()
def series_classes() -> frozenset[type]:
    """The classes that xtrack's prebuilt power-series kernel tracks correctly."""
    from xtrack.prebuilt_kernel_definitions import TPSA_SUPPORTED_ELEMENTS
    from xtrack.tracker_data import _expand_element_classes_with_slice_classes

    structs = _expand_element_classes_with_slice_classes(TPSA_SUPPORTED_ELEMENTS)
    return frozenset(struct._DressingClass for struct in structs) - _NOT_SERIES


@private_names()
def placed_elements(line: xt.Line) -> tuple[list[Element], dict[str, Element]]:
    """The line's own elements in order, replicas resolved, and the parents of its slices."""
    known = line._element_dict

    def resolve(name: str) -> Element:
        element = known[name]
        return element.resolve(known) if isinstance(element, xt.Replica) else element

    elements = [resolve(name) for name in line.element_names]
    parents = {e.parent_name: resolve(e.parent_name) for e in elements if hasattr(e, "_parent")}
    return elements, parents


@private_names()
def radiation_is_on(line: xt.Line) -> bool:
    return any((line._radiation_model, line._beamstrahlung_model, line._bhabha_model))


@private_names()
def _private_tracker(elements: Sequence[Element], parents: dict[str, Element]) -> xt.Tracker:
    """A tracker over copies, so that the user's line and its monitors stay untouched."""
    buffer = _context().new_buffer()
    distinct = {f"copy {id(e)}": e for e in elements}
    needed = {e.parent_name: parents[e.parent_name] for e in elements if hasattr(e, "_parent")}
    line = xt.Line(
        elements={name: e.copy(_buffer=buffer) for name, e in (distinct | needed).items()},
        element_names=[f"copy {id(e)}" for e in elements],
    )
    line.skip_end_turn_actions = True
    tracker = line.build_tracker(_buffer=buffer, compile=False)
    tracker.track_flags.XS_FLAG_KILL_CAVITY_KICK = True  # as twiss does in 4D
    tracker.track_flags.XS_FLAG_IGNORE_GLOBAL_APERTURE = True
    return tracker


def particle_trackers(
    elements: Sequence[Element], parents: dict[str, Element]
) -> list[Callable[[xt.Particles], None]]:
    """For each element, a function that tracks particles through a copy of it."""
    # xtrack's own classes obey the flag that switches RF off, which only a tracker can set.
    stock = [e for e in elements if type(e).__module__.startswith("xtrack.")]
    tracker = _private_tracker(stock, parents) if stock else None
    position = {id(e): i for i, e in enumerate(stock)}

    def through(element: Element) -> Callable[[xt.Particles], None]:
        if tracker is not None and id(element) in position:
            line, start = tracker.line, position[id(element)]
            return lambda particles: line.track(particles, ele_start=start, num_elements=1)
        if isinstance(element, xt.BeamElement):
            return element.copy(_context=_context(element.__class__)).track
        return copy.deepcopy(element).track

    return [through(element) for element in elements]


@private_names()
def blank_particles(reference: dict[str, float], count: int) -> xt.Particles:
    """Particles on the axis, with seeded generators: a noisy element hangs on unseeded ones."""
    particles = xt.Particles(_context=_context(), x=np.zeros(count), **reference)
    seeds = np.random.default_rng(count).integers(2**8, 2**32, (4, count))
    for i, seed in enumerate(seeds, start=1):
        getattr(particles, f"_rng_s{i}")[:] = seed
    return particles


class SeriesTracker:
    """Tracks power series through stock elements, and records them at every entrance."""

    def __init__(
        self, elements: Sequence[Element], parents: dict[str, Element], reference: dict[str, float]
    ) -> None:
        self._tracker = _private_tracker(elements, parents)
        self._particle = xt.ParticlesTpsa(order=1, _context=_context(), **reference)
        self._length = len(elements)

    @private_names()
    def prepare(self, descriptor: Any, positions: Sequence[int]) -> tuple[list[Any], np.ndarray]:
        """Switch to a small descriptor: `ParticlesTpsa` itself insists on six variables.

        Returns the series of x, px, y, py, which tracking overwrites in place, and the array
        (element, coordinate, coefficient) that it fills with the coefficients at `positions`.
        """
        particle, slots = self._particle, 4 * len(positions)
        particle.coords = [descriptor.constant(particle._ref(name)) for name in xt.tpsa.COORDS]
        particle._local_series = {
            name: descriptor.constant(series.const_part)
            for name, series in particle._local_series.items()
        }
        particle._xobject = particle._build_xobject()
        monitor = xt.MultiElementMonitor._XoStruct(
            stop_at_turn=1,
            part_id_end=1,
            at_element_mapping=np.arange(self._length),
            data=(1, 1, 7, self._length),
            tpsa_addresses=(0, 0, 0),
            monomial_indices=np.tile(positions, 4),
            coord_indices=np.repeat(np.arange(4), len(positions)),
            coefficients=(1, self._length, slots),
            _context=_context(),
        )
        # The tracker would build a new monitor, slowly, for every stretch of the ring.
        holder = xt.MultiElementMonitor.__new__(xt.MultiElementMonitor)
        holder.__dict__["_xobject"] = monitor
        self._tracker._get_multi_element_monitor = lambda *args, **kwargs: holder
        record = monitor.coefficients.to_nplike().reshape(self._length, 4, len(positions))
        return particle.coords[:4], record

    @private_names()
    def track(self, start: int, stop: int) -> int | None:
        """Track from zeta = 0 and the reference delta. Returns where the series broke, if so."""
        particle = self._particle
        for name in ("zeta", "delta"):
            getattr(particle, name).clear()
            getattr(particle, name).set_const_part(particle._ref(name))
        try:
            self._tracker._track(particle, ele_start=start, num_elements=stop - start)
        except RuntimeError:
            if particle._xobject.state > 0:
                raise
            return int(particle._xobject.at_element)
        return None
