"""Six thin sextupoles between matrices, FITTED to the Mu2e polynomials of arXiv:2405.05652."""

import numpy as np
import xtrack as xt

# A fit, not a lattice: these numbers were chosen to return the paper's printed coefficients.
# They started from the Delivery Ring's. The phases count from the observation point, less whole
# turns; alpha does not matter at a thin kick, and is zero there.
BETA, ALPHA, TUNE = 9.0287586, -1.3402508, 1.64986155
K2L_A, K2L_B = -4.8777466, -2.3198003  # [1/m^2]
KICKS = (
    # s [m], beta [m], phase / 2 pi, k2l
    (158.59, 11.73941, 0.0287590, "k2l_a"),
    (171.59, 9.80295, 0.2771138, "-k2l_a"),
    (182.38, 15.80097, 0.4831778, "k2l_a"),
    (309.74, 13.13189, 0.9153776, "-k2l_b"),
    (322.24, 9.64205, 1.1542118, "k2l_b"),
    (331.40, 14.21214, 1.3289948, "-k2l_b"),
)
LENGTH = 505.28  # [m]
BETA_Y, TUNE_Y = 10.0, 0.735  # placeholders, since the paper's beam is flat


def mu2e_fit() -> xt.Line:
    """A fit to the Mu2e invariants printed in arXiv:2405.05652, with two misprints amended.

    Six thin sextupoles in two families, ``k2l_a`` and ``k2l_b`` [1/m^2], lie between matrices. The
    line starts at the paper's observation point. It has more parameters than the paper has
    numbers, so it predicts none of them. Only its horizontal plane and its fractional tune mean
    anything.
    """
    env = xt.Environment()
    env.set_particle_ref("proton", p0c=8.847e9)
    env["k2l_a"], env["k2l_b"] = K2L_A, K2L_B
    stations = [(0, BETA, ALPHA, 0), *((s, beta, 0, mu) for s, beta, mu, _ in KICKS)]
    s, beta, alpha, phase = np.array([*stations, (LENGTH, BETA, ALPHA, TUNE)]).T
    names = []
    for i, length in enumerate(np.diff(s)):
        names.append(f"insert{i}")
        env.elements[names[-1]] = xt.LineSegmentMap(
            length=length,
            qx=phase[i + 1] - phase[i],
            betx=beta[i : i + 2],
            alfx=alpha[i : i + 2],
            qy=TUNE_Y * length / LENGTH,
            bety=BETA_Y,
        )
        if i < len(KICKS):
            names.append(f"sx{i + 1}")
            env.new(names[-1], xt.Multipole, knl=[0, 0, KICKS[i][3]])
    return env.new_line(components=names)
