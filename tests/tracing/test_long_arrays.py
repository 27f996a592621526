"""Programs with long arrays, whose reductions are fused."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import proxlin_jax as pl
from proxlin_jax._tracing.reductions import has_large_reduction
from proxlin_jax._tracing.xla_rewrites import evaluate_tuned

T = np.linspace(0, 4, 10_001)
Y = 2 * np.exp(-0.7 * T) + 0.3 + 0.1 * np.random.default_rng(0).standard_t(3, T.size)


def tuned(function):
    @jax.jit
    def run(array):
        traced = jax.make_jaxpr(function)(array)
        assert has_large_reduction(traced.jaxpr)
        return evaluate_tuned(traced.jaxpr, traced.consts, array, kind="large")

    return run


def reductions(a):
    whole = a[:, :8192]  # It leaves no numbers over after its last block.
    return [a.sum(), a.max(), a.min(1), abs(a).sum(1), (1 + a / 1e4).prod(), a.sum(0), whole.max(1)]


tuned_reductions = tuned(reductions)


@given(st.integers(0, 3 * 9000 - 1), st.sampled_from([np.nan, np.inf, -np.inf, -0.0, 1e3, -1e3]))
def test_fused_reductions_agree_with_numpy_wherever_an_odd_number_stands(place, number):
    array = np.random.default_rng(place).normal(size=(3, 9000))
    array.flat[place] = number
    for ours, expected in zip(tuned_reductions(array), reductions(array), strict=True):
        assert_allclose(ours, expected, rtol=1e-10, atol=1e-12)


def test_a_float32_sum_of_millions_keeps_its_digits():
    (total,) = tuned(jnp.sum)(np.full(2**22 + 5, 0.1, np.float32))
    assert_allclose(total, 0.1 * (2**22 + 5), rtol=5e-5)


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
