"""Every limit on a size that a public call takes, and the checks of counts.

The Limits table of the API reference states the same, and a test holds it to that.
"""

import math
import mmap
from collections.abc import Sized
from dataclasses import dataclass, replace
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

from .errors import PhysicsError

_LITTLE_MEMORY = 10**9  # [bytes] that any machine has


@dataclass(frozen=True)
class Limit:
    """The most of something that one call takes."""

    what: str
    most: int
    unit: str = ""
    cure: str = ""
    bytes_each: int = 0  # at the call's peak; rounded down, so that what would fit is not refused
    error: type[ValueError] = ValueError

    def check(self, size: float, asked: str) -> None:
        """Refuse too large a `size`. `asked` begins a sentence that goes on with that number."""
        need = size * self.bytes_each
        if size > self.most:
            fault = f"past the limit of {self.most:,}."
            fault += f" That would need at least {_memory(need)}." if self.bytes_each else ""
        elif need > _LITTLE_MEMORY and not _can_reserve(int(need)):
            fault = f"which need at least {_memory(need)}, more than this machine gives."
        else:
            return
        raise self.error(f"{asked} {_number(size)} {self.unit}, {fault} {self.cure}")

    def count(self, name: str, value: object, lowest: int = 1) -> int:
        """The argument `name` as an int."""
        count = whole(name, value, lowest)
        self.check(count, f"{name} asks for")
        return count

    def order(self, value: object, lowest: int) -> int:
        """The argument `order` as an int."""
        choices = f"from {lowest} to {self.most}"
        if (order := _as_int(value)) is None:
            raise TypeError(f"order must be an integer {choices}, not {value!r}.")
        if not lowest <= order <= self.most:
            raise ValueError(f"order {_number(order)} is past the limit: choose one {choices}.")
        return order


INVARIANT_ORDER = Limit("Order of K in one plane", 20)
INVARIANT_ORDER_4D = Limit("Order of K in both planes", 6)
MAP_ORDER = Limit("Order of a map in one plane", 24)
MAP_ORDER_4D = Limit("Order of a map in both planes", 9)
DRIVING_TERM_ORDER = Limit("Order of the driving terms", 6)
MULTIPOLE_ORDER = Limit("Order of a lens as a multipole", 20)  # the highest that MAD-X reads
TUNE_SERIES_ORDER = Limit("Order of an exact tune series", 12)
APPROXIMANT_ORDER = Limit("Order of an approximant", 2)
RESONANCE_ORDER = Limit(
    "Order of the resonances in a plot",
    200,
    "orders of resonance lines",
    "Draw fewer: the number of lines grows as the cube of the order.",
)
ELEMENTS = Limit(
    "Elements in a line",
    200_000,  # at the highest order, the maps along such a line take 3 GB
    "elements",
    "Slice it less finely, or merge its drifts and remove its markers.",
    error=PhysicsError,
)
SCAN_POINTS = Limit(
    "Points of a scan", 10**6, "points", "Take coarser axes, or split them among several scans."
)
ANALYSES = Limit(
    "Settings that one call analyses in turn",
    10**7,
    "analyses of the ring",
    "Take fewer values or momenta.",
)
LIVE_KNOBS = Limit(
    "Live knobs of a fast line",
    32,
    "live knobs",
    "Drive several from one knob, or name their magnets in keep=.",
)
RECORDS = Limit(
    "Records of an extractor",
    10**7,
    "records",
    "Record fewer particles or turns; a fit needs only some thousands.",
    bytes_each=48,
)
LENS_STEPS = Limit(
    "Steps through an electron lens", 10**6, "steps", "Give 0, to have them chosen by `tolerance`."
)
SEPARATRIX_POINTS = Limit(
    "Points on an exact separatrix", 10**10, "points", "Take fewer.", bytes_each=40
)
APERTURE_TURNS = Limit(
    "Turns of an aperture search",
    10**10,
    "turns",
    "Track fewer, and see the trend with a dynamic aperture's plot_turns().",
)
RAYS = Limit(
    "Rays of an aperture search",
    10**7,
    "rays",
    "Take fewer, or split them among several calls.",
    bytes_each=20_000,
)
GRID_POINTS = Limit(
    "Particles of a frequency map",
    10**9,
    "particles",
    "Take a coarser grid, or map it in parts by lists of jx and jy.",
    bytes_each=300,
)
SIGNAL_TURNS = Limit(
    "Turns of a frequency map",
    5 * 10**8,
    "turns",
    "Take fewer: some thousands resolve a tune.",
    bytes_each=48,
)
RAMP_TURNS = Limit(
    "Turns of a ramp",
    10**10,
    "turns",
    "Shorten the ramp, or split the spill and go on from each part's survivors().",
    bytes_each=16,
)
DESIGN_TURNS = replace(RAMP_TURNS, what="Turns of a designed ramp", bytes_each=64)
PARTICLES = Limit(
    "Particles of a spill",
    2 * 10**9,
    "particles",
    "Track fewer, each of which stands for many by GaussianBeam(intensity=...).",
    bytes_each=1000,
)
PARTICLE_TURNS = Limit(
    "Particles times turns", 10**15, "particle turns", "Track fewer particles or turns."
)
ROUNDS = Limit("Rounds of a ramp's correction", 10**4, "simulations", "A few are enough.")
THREADS = Limit("Threads of a spill", 10**6, "threads", "Leave it out, to use every core.")
HARMONICS = Limit(
    "Harmonics of a knock-out noise",
    10**6,
    "harmonics",
    "Take some hundreds: with so many, the noise repeats within one turn.",
)
BINS = Limit("Bins of a histogram or spectrum", 10**10, "bins", "Take wider bins.", bytes_each=30)


def whole(name: str, value: object, lowest: int) -> int:
    """A count that has no limit of its own, as an int."""
    if (count := _as_int(value)) is None or count < lowest:
        raise ValueError(f"{name} must be an integer of at least {lowest}, not {value!r}.")
    return count


def invariant_order(order: object, plane: str) -> int:
    return (INVARIANT_ORDER_4D if plane == "xy" else INVARIANT_ORDER).order(order, 0)


def whole_seed(seed: Any) -> Any:
    """NumPy refuses a float. Its other seeds, such as None or a generator, pass as they are."""
    return whole("seed", seed, 0) if isinstance(seed, Real) and not isinstance(seed, bool) else seed


def size_of(values: object) -> int:
    """How many numbers these are. `np.size` would first make an array of a range."""
    if hasattr(values, "shape"):
        return math.prod(values.shape)
    return len(values) if isinstance(values, Sized) else 1


def _as_int(value: Any) -> int | None:
    value = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(value, int):  # as it is, since the default order is a subclass
        return None if isinstance(value, bool) else value
    is_whole = isinstance(value, Integral) or (isinstance(value, Real) and value % 1 == 0)
    return int(value) if is_whole else None


def _can_reserve(size: int) -> bool:
    """Whether the system would grant so many bytes. Pages that are never touched cost nothing."""
    try:
        mmap.mmap(-1, size, access=mmap.ACCESS_COPY).close()
    except (OSError, OverflowError):
        return False
    return True


def _number(size: float) -> str:
    return f"{round(size):,}" if abs(size) < 10**18 else f"{Decimal(size):.2e}"


def _memory(size: float) -> str:
    return f"{_number(size // 10**12)} TB" if size >= 10**13 else f"{size / 1e9:,.1f} GB"
