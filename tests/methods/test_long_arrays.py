"""Programs with long arrays, whose sums are taken in blocks."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import proxlin_jax as pl
from proxlin_jax._core.numerics import total, totals
from proxlin_jax._linalg.jacobians import Dense
from proxlin_jax._linearization.smooth_map import SmoothMap

T = np.linspace(0, 4, 10_001)
Y = 2 * np.exp(-0.7 * T) + 0.3 + 0.1 * np.random.default_rng(0).standard_t(3, T.size)


@jax.jit
def reductions(a):
    whole = a[:, :8192]  # It leaves no numbers over beside its blocks.
    return [total(a.ravel()), *totals(a, abs(a), axis=1), total(whole, -1), Dense(a).row_maxima()]


@given(st.integers(0, 3 * 9000 - 1), st.sampled_from([np.nan, np.inf, -np.inf, -0.0, 1e3, -1e3]))
def test_fused_reductions_agree_with_numpy_wherever_an_odd_number_stands(place, number):
    array = np.random.default_rng(place).normal(size=(3, 9000))
    array.flat[place] = number
    sums = array.sum(), array.sum(1), abs(array).sum(1), array[:, :8192].sum(1)
    for ours, expected in zip(reductions(array), (*sums, abs(array).max(0)), strict=True):
        assert_allclose(ours, expected, rtol=1e-10, atol=1e-12)


def test_a_float32_sum_of_millions_keeps_its_digits():
    ours = jax.jit(total)(np.full(2**22 + 5, 0.1, np.float32))
    assert_allclose(ours, 0.1 * (2**22 + 5), rtol=5e-5)


def test_the_derivative_of_a_long_sum():
    assert_allclose(jax.grad(lambda y: total(y * y))(Y), 2 * Y)


def test_a_hessian_that_is_formed_column_by_column():
    def c(x):
        return x[0] * jnp.exp(-x[1] * T) + x[2] * jnp.sin(x[3] * T)

    x = jnp.array([2.0, 0.7, 0.3, 1.5])
    expected = jax.hessian(lambda x: Y @ c(x))(x)
    assert_allclose(SmoothMap(c, x, Y).hessian(x, Y), expected, rtol=1e-12)


def residual(x, y, xp=jnp):
    return x[0] * xp.exp(-x[1] * T) + x[2] - y


@pytest.mark.parametrize("loss", ["linear", "huber"])
@pytest.mark.slow
def test_long_fits_and_their_derivatives_agree_with_scipy_under_vmap(loss):
    def ours(shift):
        return pl.least_squares(residual, np.ones(3), args=(Y + shift * T,), loss=loss).x

    def theirs(shift):
        options = {"loss": loss, "ftol": None, "xtol": 1e-15, "gtol": 1e-15, "jac": "3-point"}
        return scipy.optimize.least_squares(
            residual, np.ones(3), args=(Y + shift * T, np), **options
        ).x

    shifts = np.array([0.0, 0.05])
    x, slopes = jax.jit(jax.vmap(lambda s: jax.jvp(ours, (s,), (1.0,))))(shifts)
    assert_allclose(x, [theirs(s) for s in shifts], rtol=1e-6)
    assert_allclose(slopes[0], (theirs(1e-3) - theirs(-1e-3)) / 2e-3, rtol=2e-3)
