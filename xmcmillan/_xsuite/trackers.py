"""A line's tracker: its settings, and routes through the line."""

import copy
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import xtrack as xt

from . import private_names
from .beam import Slots
from .lines import Element, context_of, has_tracker, is_slice, other_context, own_context
from .push import Route

Flags = frozenset[str]
NO_RF = frozenset({"XS_FLAG_KILL_CAVITY_KICK"})
NO_APERTURES = frozenset({"XS_FLAG_IGNORE_LOCAL_APERTURE"})
NO_GLOBAL_LIMIT = frozenset({"XS_FLAG_IGNORE_GLOBAL_APERTURE"})
_HEADER = 4096  # bytes, which hold a monitor's settings
_SET_BY_TRACK = "XS_FLAG_USE_TIME_BASED_ZETA_UPDATE"


class TrackerSettings(NamedTuple):
    """What `line.track` heeds, but no copy or pickle of the line holds."""

    flags: Flags = frozenset()
    headers: tuple[Any, ...] = ()
    prebuilt: bool = True  # whether a prebuilt kernel may serve, which has none of the headers
    pipeline: bool = False


def settings_of(line: xt.Line) -> TrackerSettings:
    if not has_tracker(line):
        return TrackerSettings()
    tracker = line.tracker
    flags = frozenset(name for name, on in tracker.track_flags.flags.items() if on)
    headers = tuple(tracker.extra_headers)
    prebuilt = tracker.use_prebuilt_kernels or not headers
    return TrackerSettings(flags - {_SET_BY_TRACK}, headers, prebuilt, tracker.enable_pipeline_hold)


@private_names()
def build_tracker(
    line: xt.Line, settings: TrackerSettings, context: Any = None, compact: bool = False
) -> None:
    """For a copy of ours on this context. With `compact`, it gives up the memory it came with."""
    context = context or own_context()
    held = [e for e in line._element_dict.values() if hasattr(e, "_xobject")]
    stop_logging(held)
    immovable = [e for e in held if e._xobject._has_refs and not is_slice(e)]
    usable = (e._buffer for e in immovable + held * (not compact) if e._buffer.context is context)
    line.build_tracker(
        _buffer=next(usable, None) or context.new_buffer(2**16),
        io_buffer=xt.new_io_buffer(capacity=64, _context=context),  # else it searches, slowly
        compile=False,
        extra_headers=settings.headers,
        use_prebuilt_kernels=settings.prebuilt,
    )
    line.tracker.track_flags.flags.update(dict.fromkeys(settings.flags, True))


def stop_logging(elements: Iterable[Element]) -> None:
    """Their records are the user's, and a kernel complains of each one that it cannot find."""
    for element in elements:
        if getattr(element, "__dict__", {}).get("io_buffer") is not None:
            xt.stop_internal_logging([element])


def restore_tracker(line: xt.Line, settings: TrackerSettings) -> None:
    """For a copy that the user's code gets. It needs a tracker only to hold unusual settings."""
    if settings != TrackerSettings():
        context = context_of(line)
        line.discard_tracker()
        build_tracker(line, settings, context)


@cache
def _register(flags: Flags) -> int:
    return int(xt.track_flags.TrackFlags(**dict.fromkeys(flags, True)).get_flags_register())


class Kernel:
    """A line's compiled kernel, for its present config. It takes collective elements for drifts."""

    @private_names()
    def __init__(self, line: xt.Line) -> None:
        tracker = line.tracker
        kernel, data = tracker.get_track_kernel_and_data_for_present_config()
        self._function, self._ffi = kernel.function, kernel.ffi_interface
        self._types = [self._ffi.typeof(a.atype._c_type) for a in kernel.description.args[1:3]]
        self._buffer, self._offset = data._buffer, data._element_ref_data._offset
        self.size, self.length = tracker.num_elements, data.line_length
        self._resets_s, self._records = tracker.reset_s_at_end_turn, tracker.io_buffer.buffer
        monitors = {id(e): e._xobject for e in data.elements if type(e) is xt.ParticlesMonitor}
        large = (struct for struct in monitors.values() if struct._size > 2 * _HEADER)
        self._records_of_monitors = [(s._offset + _HEADER, s._offset + s._size) for s in large]
        self._frozen: np.ndarray | None = None

    def frozen(self) -> "Kernel":
        """Of the elements as they are now, for particles at turns that no monitor records."""
        twin, memory, start = copy.copy(self), self._buffer.buffer, 0
        twin._frozen = np.zeros(len(memory), memory.dtype)  # its untouched pages take no memory
        free = [(chunk.start, chunk.end) for chunk in self._buffer.chunks]
        for stop, resume in sorted([*free, *self._records_of_monitors, (len(memory),) * 2]):
            twin._frozen[start:stop], start = memory[start:stop], resume
        return twin

    def route(
        self, flags: Flags, span: range | None = None, turns: int = 1, start: int = 0
    ) -> Route:
        """Through some elements; or else whole turns, or the rest of one from the row `start`.

        It is for use at once: buffers can move.
        """
        ffi, memory = self._ffi, self._buffer.buffer if self._frozen is None else self._frozen
        base, records = (ffi.from_buffer("int8_t[]", part) for part in (memory, self._records))
        elements = ffi.cast(self._types[0], base + self._offset)
        first, count = (start, self.size - start) if span is None else (span.start, len(span))
        extent = turns, first, count, span is None, self._resets_s
        rest = 0, self.size, self.length, base, 0, base, -1, records, _register(flags)

        def run(slots: Slots) -> None:
            self._function(base, elements, slots.pointer(ffi, self._types[1]), *extent, *rest)

        return Route(run)


def line_track(line: xt.Line, flags: Flags = frozenset(), **options: Any) -> Route:
    """`line.track` itself, on the line's own context, with these flags besides its own."""
    context = other_context(line)

    def run(slots: Slots) -> None:
        particles = slots.particles if context is None else slots.particles.copy(_context=context)
        with _flagged(line, flags):
            line.track(particles, **options)
        if context is not None:
            slots.take(particles)

    return Route(run, in_python=True)


@contextmanager
def _flagged(line: xt.Line, flags: Flags) -> Iterator[None]:
    now = line.tracker.track_flags.flags
    before = {name: now[name] for name in flags}
    now.update(dict.fromkeys(flags, True))
    try:
        yield
    finally:
        now.update(before)
