"""What our elements share: xtrack's flags, checked settings and a versioned saved form."""

from pathlib import Path
from typing import Any

import numpy as np
import xtrack as xt

from .._xsuite.names import MISALIGNMENT

FORMAT_VERSION = 1
LANES_HEADER = Path(__file__).with_name("lanes.h")


def check_version(element: object, saved: int, known: int) -> None:
    if saved > known:
        raise ValueError(
            f"This {type(element).__name__} was saved in format {saved}, newer than this release "
            f"reads ({known}). Upgrade xmcmillan."
        )


class CheckedElement:
    """A mixin for `xt.BeamElement`s. It stands first among the bases."""

    has_backtrack = True
    allow_loss_refinement = True
    allow_kernel_compilation = True
    _settings: tuple[str, ...] = ()  # the fields that `_check` judges, in the constructor's order

    def _check(self, **settings: float) -> None:
        raise NotImplementedError

    def _initialize(self, settings: dict[str, Any], others: dict[str, Any]) -> None:
        check_version(self, others.pop("format_version", FORMAT_VERSION), FORMAT_VERSION)
        if others.get("_xobject") is not None:
            xt.BeamElement.__init__(self, **others)
            return
        missing = [name for name, value in settings.items() if value is None]
        if missing:
            raise TypeError(f"{type(self).__name__} needs {' and '.join(missing)}.")
        self._check(**{name: settings[name] for name in self._settings})
        xt.BeamElement.__init__(self, **settings, **others)

    def __setattr__(self, name: str, value: Any) -> None:
        # Knobs arrive here too, so a singular setting is refused however it is reached.
        if name in self._settings:
            self._check(**{key: getattr(self, key) for key in self._settings} | {name: value})
        super().__setattr__(name, value)

    def __repr__(self) -> str:
        shown = {name: getattr(self, name) for name in self._settings}
        shown |= {"flat": True} if getattr(self, "flat", False) else {}
        moves = {name: getattr(self, name, 0) for name in MISALIGNMENT}
        shown |= {name: value for name, value in moves.items() if value}
        arguments = (f"{name}={np.asarray(value).item()!r}" for name, value in shown.items())
        return f"{type(self).__name__}({', '.join(arguments)})"

    def to_dict(self, **options: Any) -> dict[str, Any]:
        settings = {name: getattr(self, name) for name in self._settings}  # zeros included
        saved = xt.BeamElement.to_dict(self, **options)
        return saved | settings | {"format_version": FORMAT_VERSION}
