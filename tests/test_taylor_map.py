import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from rings import henon, kicked_rotation

import xmcmillan as xm

tunes = st.floats(0.02, 0.48) | st.floats(0.52, 0.98)
strengths = st.floats(-3, 3)


def chirikov(x, p):
    p = p + 0.9 * np.sin(x)
    return x + p, p


def test_henon_coefficients_are_exact():
    m = xm.TaylorMap.from_function(lambda q, p: (p, -q + 1.6 * p + p**2), 4)
    expected = np.zeros((2, 5, 5))
    expected[0, 0, 1], expected[1, 1, 0], expected[1, 0, 1], expected[1, 0, 2] = 1, -1, 1.6, 1
    np.testing.assert_allclose(m.coefficients, expected, atol=1e-14)


def test_chirikov_is_expanded_about_the_nearby_fixed_point():
    m = xm.TaylorMap.from_function(chirikov, 9, closed_orbit=(3.0, 0.1))
    np.testing.assert_allclose(m.closed_orbit, [np.pi, 0], atol=1e-14)
    for n in (3, 5, 7, 9):
        expected = 0.9 * (-1) ** (n // 2 + 1) / math.factorial(n)
        assert m.coefficients[1, n, 0] == pytest.approx(expected, rel=1e-11)


@pytest.mark.parametrize("order", [2, 5, 8])
def test_truncation_error_has_the_next_order(order):
    def mcmillan(q, p):
        return p, -q + p * (1.3 - p) / (1 + p)

    m, size = xm.TaylorMap.from_function(mcmillan, order), np.array([0.04, 0.08])
    error = np.abs(m(size, size)[1] - mcmillan(size, size)[1])
    assert np.log2(error[1] / error[0]) == pytest.approx(order + 1, abs=0.1)


def test_function_may_use_matrices_and_any_power():
    matrix = np.array([[0.6, 0.8], [-0.8, 0.6]])

    def step(x, p):
        x, p = matrix @ np.array([x, p])
        return x, p + np.sqrt(1 + x) - (1 + x) ** -1.5 + 2**x - (1 - x) ** -2

    m = xm.TaylorMap.from_function(step, 12)
    np.testing.assert_allclose(m(0.02, -0.01), step(0.02, -0.01), atol=1e-16)


@given(tunes, strengths, strengths)
def test_inverse_undoes_the_map(tune, b, c):
    m = xm.TaylorMap.from_function(kicked_rotation(tune, lambda x: b * x**2 + c * x**3), 6)
    identity = np.zeros((2, 7, 7))
    identity[0, 1, 0] = identity[1, 0, 1] = 1
    for product in (m @ m.inverse(), m.inverse().compose(m)):
        np.testing.assert_allclose(product.coefficients, identity, atol=1e-10)
    assert m.symplectic_error < 1e-13


@given(tunes, strengths)
def test_composition_applies_the_right_factor_first(tune, b):
    first = kicked_rotation(tune, lambda x: b * x**2 + 0.1 * x)
    second = kicked_rotation(0.2, lambda x: x**3)
    product = xm.TaylorMap.from_function(second, 6) @ xm.TaylorMap.from_function(first, 8)
    assert product.order == 6
    np.testing.assert_allclose(product(0.2, -0.1), second(*first(0.2, -0.1)), atol=1e-12)


def test_symplectic_error_sees_linear_and_nonlinear_faults():
    damped = xm.TaylorMap.from_function(lambda q, p: (p, -0.99 * q + p), 3)
    assert damped.symplectic_error == pytest.approx(0.01)
    assert xm.TaylorMap.from_function(lambda q, p: (p, -q + p + q**3), 3).symplectic_error > 0.1


def test_evaluation_broadcasts():
    x, px = henon(0.2)(np.zeros((3, 1)), np.ones(4))
    assert x.shape == px.shape == (3, 4)
    assert henon(0.2)([], [])[0].shape == (0,)


@pytest.mark.parametrize(
    "kick", [lambda x: x**0.5, lambda x: x**-1, lambda x: 1 / x, np.log, abs, lambda x: x**x]
)
def test_a_singular_function_raises_and_the_interpreter_lives(kick):
    with pytest.raises(xm.PhysicsError, match="no Taylor series"):
        xm.TaylorMap.from_function(kicked_rotation(0.2, kick), 4)


def test_other_misuse_is_named():
    with pytest.raises(TypeError, match="np.sin"):
        xm.TaylorMap.from_function(kicked_rotation(0.2, math.sin), 4)
    with pytest.raises(xm.PhysicsError, match="no fixed point"):
        xm.TaylorMap.from_function(lambda x, p: (x + 1, p), 4)
    with pytest.raises(xm.PhysicsError, match="different closed orbits"):
        henon(0.2) @ xm.TaylorMap.from_function(chirikov, 3, closed_orbit=(3, 0))
    with pytest.raises(xm.PhysicsError, match="singular"):
        xm.TaylorMap.from_function(lambda x, p: (0.5 * x, 0), 2).inverse()
