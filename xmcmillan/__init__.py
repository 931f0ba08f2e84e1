"""Nonlinear Twiss for Xsuite: invariants, detuning and separatrices from the one-turn map."""

from importlib import import_module as _import_module
from pathlib import Path as _Path
from typing import TYPE_CHECKING, Any

from ._version import __version__ as __version__
from .errors import PhysicsError, PhysicsWarning

if TYPE_CHECKING:
    from .maps.one_turn import one_turn_map
    from .maps.taylor import TaylorMap
    from .twiss.analysis import nonlinear_twiss
    from .twiss.result import NonlinearTwiss

__all__ = [
    "NonlinearTwiss",
    "PhysicsError",
    "PhysicsWarning",
    "TaylorMap",
    "lattices",
    "nonlinear_twiss",
    "one_turn_map",
]

# Names load on first use, because importing Xsuite takes seconds.
_HOMES = {
    "NonlinearTwiss": "twiss.result",
    "TaylorMap": "maps.taylor",
    "nonlinear_twiss": "twiss.analysis",
    "one_turn_map": "maps.one_turn",
}

# In a checkout, lattices/ lies beside the package; the wheel has it inside.
_CHECKOUT = _Path(__file__).parent.parent
if (_CHECKOUT / "setup.cfg").exists() and (_CHECKOUT / "lattices").is_dir():
    __path__.append(str(_CHECKOUT))


def __getattr__(name: str) -> Any:
    if name == "lattices":
        return _import_module(".lattices", __name__)
    if name in _HOMES:
        return getattr(_import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
