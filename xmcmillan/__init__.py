"""Nonlinear Twiss for Xsuite: invariants, detuning and separatrices from the one-turn map."""

from pathlib import Path as _Path
from typing import TYPE_CHECKING

from ._lazy import lazy_names as _lazy_names
from ._on_import import import_after as _import_after
from ._version import __version__ as __version__
from .errors import PhysicsError, PhysicsWarning

if TYPE_CHECKING:
    from .algebra.taylor import TaylorMap
    from .elements import (
        AxialMcMillanLens,
        McMillanElectronLens,
        McMillanLens,
        McMillanOctupole,
        McMillanSextupole,
        OneTurnMapExtractor,
        PolynomialMap,
        element_classes,
    )
    from .exact import McMillanMap
    from .expansion.one_turn import one_turn_map
    from .matching.action import ActionNonlinearTwiss
    from .matching.electron_lens import install_electron_lens
    from .matching.lenses import install_lens, swap_lens
    from .reading.loading import load
    from .ring.refinement import refined
    from .scans.scan import ScanTable, scan
    from .tracking.aperture.dynamic import dynamic_aperture
    from .tracking.aperture.momentum import MomentumAcceptance, momentum_acceptance
    from .tracking.aperture.result import DynamicAperture, OffMomentumAperture
    from .tracking.fast.fast_line import fast_line
    from .tracking.frequencies import FrequencyMap, frequency_map
    from .twiss.analysis import nonlinear_twiss
    from .twiss.both_planes import detuning
    from .twiss.chromatic import chromatic_detuning
    from .twiss.normal_form.driving_terms import driving_terms
    from .twiss.result import NonlinearTwiss
    from .twiss.result_4d import NonlinearTwiss4D

__all__ = [
    "ActionNonlinearTwiss",
    "AxialMcMillanLens",
    "DynamicAperture",
    "FrequencyMap",
    "MomentumAcceptance",
    "OffMomentumAperture",
    "McMillanElectronLens",
    "McMillanLens",
    "McMillanMap",
    "McMillanOctupole",
    "McMillanSextupole",
    "NonlinearTwiss",
    "NonlinearTwiss4D",
    "OneTurnMapExtractor",
    "PhysicsError",
    "PhysicsWarning",
    "PolynomialMap",
    "ScanTable",
    "TaylorMap",
    "chromatic_detuning",
    "detuning",
    "driving_terms",
    "dynamic_aperture",
    "element_classes",
    "exact",
    "extraction",
    "fast_line",
    "frequency_map",
    "momentum_acceptance",
    "install_electron_lens",
    "install_lens",
    "lattices",
    "load",
    "nonlinear_twiss",
    "one_turn_map",
    "refined",
    "scan",
    "swap_lens",
]

_HOMES = {
    "NonlinearTwiss4D": "twiss.result_4d",
    "chromatic_detuning": "twiss.chromatic",
    "detuning": "twiss.both_planes",
    "driving_terms": "twiss.normal_form.driving_terms",
    "scan": "scans.scan",
    "ScanTable": "scans.scan",
    "ActionNonlinearTwiss": "matching.action",
    "exact": "exact",
    "extraction": "extraction",
    "lattices": "lattices",
    "AxialMcMillanLens": "elements",
    "McMillanElectronLens": "elements",
    "McMillanLens": "elements",
    "McMillanOctupole": "elements",
    "McMillanSextupole": "elements",
    "OneTurnMapExtractor": "elements",
    "PolynomialMap": "elements",
    "element_classes": "elements",
    "fast_line": "tracking.fast.fast_line",
    "dynamic_aperture": "tracking.aperture.dynamic",
    "DynamicAperture": "tracking.aperture.result",
    "OffMomentumAperture": "tracking.aperture.result",
    "momentum_acceptance": "tracking.aperture.momentum",
    "MomentumAcceptance": "tracking.aperture.momentum",
    "frequency_map": "tracking.frequencies",
    "FrequencyMap": "tracking.frequencies",
    "install_electron_lens": "matching.electron_lens",
    "install_lens": "matching.lenses",
    "swap_lens": "matching.lenses",
    "load": "reading.loading",
    "refined": "ring.refinement",
    "McMillanMap": "exact",
    "NonlinearTwiss": "twiss.result",
    "TaylorMap": "algebra.taylor",
    "nonlinear_twiss": "twiss.analysis",
    "one_turn_map": "expansion.one_turn",
}

# In a checkout, lattices/ lies beside the package; the wheel has it inside.
_CHECKOUT = _Path(__file__).parent.parent
if (_CHECKOUT / "setup.cfg").exists() and (_CHECKOUT / "lattices").is_dir():
    __path__.append(str(_CHECKOUT))


__getattr__ = _lazy_names(__name__, _HOMES)

# xtrack learns our elements as soon as both are imported, in either order.
_import_after("xtrack", f"{__name__}.elements")
