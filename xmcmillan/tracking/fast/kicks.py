"""Stand-ins for frozen space charge, each sized where it stands."""

import numpy as np

from ...elements.gaussian_kick import GaussianKick, stand_in
from .envelope import Envelope
from .plan import FitPlan

_ROOM = 1.5  # of its reach, over the envelope's
_SHARE = 0.5  # of a fast line's error goes to all kicks; theirs add up, since they are alike
_FINEST = 1e-9  # of a kick, which the kernel's exponential just holds


def kick_at(plan: FitPlan, row: int, envelope: Envelope, error: float) -> GaussianKick | None:
    """For the element in that row, if it can have one. `error` [sqrt(m)] is the fast line's."""
    if not (plan.is_private and plan.steady_kicks[row]):
        return None
    real, before = plan.ring.elements[row], envelope.beam.copy()
    before["zeta"] = real.longitudinal_profile.z0
    after = plan.cross(before, envelope.settings, range(row, row + 1))
    points, change = before.points[:, after.alive], (after.points - before.points)[:, after.alive]
    all_kicks = plan.steady_kicks.sum() * np.abs(envelope.frame(before).inverse @ change).max()
    reach = _ROOM * np.abs(points[::2] - np.c_[[real.mean_x, real.mean_y]]).max(axis=1)
    return stand_in(real, reach, max(_SHARE * error / (all_kicks + error), _FINEST))
