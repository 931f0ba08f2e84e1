"""Rings that ship with xmcmillan. See docs/lattices.md for their knobs and sources."""

from pathlib import Path

import xtrack as xt

from xmcmillan._lazy import public_names

from ._medical_ring import medical_ring
from ._mu2e_fit import mu2e_fit
from ._round_ring import round_ring

__all__ = ["delivery_ring", "medical_ring", "mu2e_fit", "round_ring"]
__dir__ = public_names(__name__)


def delivery_ring() -> xt.Line:
    """Fermilab's Delivery Ring, set for Mu2e third-integer extraction at Qx = 9.65.

    Each call gives a new line with 8.847 GeV/c protons. The first septum starts at the marker
    ``ess1``. The knobs ``k2l_a`` and ``k2l_b`` [1/m^2] drive the two harmonic sextupole families
    and ``k1l_ramp`` [1/m] the tune-ramp quadrupoles.

    The optics is that of Fermilab's model v2026.03.23 (github.com/fermi-ad/FermiBadgerPlugins).
    The two sextupole strengths are a fit to the cubic terms printed in arXiv:2405.05652.
    """
    line = xt.load(Path(__file__).with_name("delivery_ring.madx"))["dr"]
    line["k2l_a"] = -1.5635
    line["k2l_b"] = -4.9267
    line["k1l_ramp"] = 3.8404e-4
    return line
