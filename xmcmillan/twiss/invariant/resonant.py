"""The resonant invariant: the Hamiltonian whose flow is k turns, near a tune p/k.

The ordinary invariant divides by the distance to the resonance, degree after degree. This one
divides once, at the end, and only to make K start with the Courant-Snyder form.
"""

from functools import cache

import numpy as np
from scipy.linalg import expm

from ...algebra.linear import resonance_distance
from ...algebra.polynomial import Basis, basis
from ..normal_form.resonances import from_complex, harmonics

CLOSEST = 1e-12  # in tune: a map on the resonance is moved this far off it


def off_resonance(one_turn: np.ndarray, order: int, tune: float, k: int) -> np.ndarray:
    """The map, turned by the little that keeps the Courant-Snyder term of K from vanishing."""
    distance = resonance_distance(tune, k)
    if abs(distance) >= CLOSEST:
        return one_turn

    def turned(side: int) -> np.ndarray:
        angle = 2 * np.pi * (side * CLOSEST - distance)
        return np.array([[1, angle], [-angle, 1]]) @ one_turn

    # Take the side on which the detuning leads away from the resonance: it has no islands.
    terms = basis(2, 4)
    quartic = terms.resize(resonant_invariant(turned(1), order, k))[
        terms.index([[4, 0], [2, 2], [0, 4]])
    ]
    return turned(1 if quartic @ [3, 1, 3] >= 0 else -1)


def resonant_invariant(
    one_turn: np.ndarray, order: int, k: int, density: np.ndarray | None = None
) -> np.ndarray:
    """K(order) of a one-plane map in normalised coordinates, read to degree order + 1."""
    terms, wide = basis(2, order + 1), basis(2, order + 2)
    turn = terms.substitution(terms.conjugate(terms.resize(one_turn), from_complex(2)))
    k_turns = np.linalg.matrix_power(turn, k)[1:3]
    advance = float(np.angle(k_turns[0, 1]))
    field = wide.resize(_logarithm(k_turns, advance, terms))

    # dh/dt = i dH/d(conj h), and Euler's theorem gives H from its gradient.
    h, h_conj = wide.linear(np.eye(2, dtype=complex))
    euler = wide.multiply(h_conj, field[0]) - wide.multiply(h, field[1])
    if density is not None:
        euler = wide.multiply(euler, wide.change_variables(wide.resize(density), from_complex(2)))
    hamiltonian = -1j * euler / np.maximum(wide.degrees, 1)
    hamiltonian[: wide.count(2)] = 0
    invariant = hamiltonian / advance + wide.multiply(h, h_conj)
    return wide.change_variables(invariant, np.linalg.inv(from_complex(2))).real


@cache
def _derivative_matrix(terms: Basis, variable: int) -> np.ndarray:
    return terms.derivative(np.eye(terms.size), variable)


def _logarithm(mapping: np.ndarray, advance: float, terms: Basis) -> np.ndarray:
    """The vector field whose flow for unit time is `mapping`, in the resonance basis."""
    sign = np.array([[1], [-1]])
    winding = harmonics(terms)[:, 0]
    # How the flow answers to each term of the field. It stays near 1 for resonant terms.
    response = np.exp(0.5j * advance * (winding + sign)) * np.sinc(
        advance * (winding - sign) / (2 * np.pi)
    )
    field = terms.linear(np.diag([1j * advance, -1j * advance]))
    for degree in range(2, terms.degree + 1):
        low, block = basis(2, degree), terms.block(degree)
        # In units where the nonlinear terms are of order one, expm needs no long squaring.
        unit = low.radius(low.resize(field), 1) ** (low.degrees - 1.0)
        lie = sum(
            _derivative_matrix(low, v) @ low.multiplier(low.resize(field[v]) * unit) for v in (0, 1)
        )
        flow = expm(lie)[1:3, block] / unit[block]
        field[:, block] = (mapping[:, block] - flow) / response[:, block]
    return field
