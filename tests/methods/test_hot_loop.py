"""Small smooth fits, which take most of their steps from the normal equations."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import proxlin_jax as pl
from proxlin_jax._core.numerics import totals
from proxlin_jax._linalg.dense import inverse_of, triangular_factor

seeds = st.integers(0, 2**31)
T = np.linspace(0, 4, 40)


def affine(x, a, b):
    return a @ x - b


def decay(x, y):
    return x[0] * jnp.exp(-x[1] * T) + x[2] - y


def conditioned(rng, rows, columns, decades):
    left, right = (np.linalg.qr(rng.normal(size=(k, columns)))[0] for k in (rows, columns))
    return left * np.logspace(0, -decades, columns) @ right


@given(seeds, st.integers(0, 10))
def test_any_condition_number_gives_the_least_cost(seed, decades):
    rng = np.random.default_rng(seed)
    a, b = conditioned(rng, 20, 6, decades), rng.normal(size=20)
    best = np.linalg.lstsq(a, b)[0]
    solution = pl.least_squares(affine, np.zeros(6), args=(a, b))
    assert_allclose(solution.value, np.sum(affine(best, a, b) ** 2) / 2, rtol=1e-5)


@given(seeds, st.integers(0, 4))
def test_bounds_agree_with_bounded_variable_least_squares(seed, decades):
    rng = np.random.default_rng(seed)
    a, b = conditioned(rng, 20, 6, decades), rng.normal(size=20)
    bounds = -rng.exponential(size=6), rng.exponential(size=6) * rng.integers(0, 2, 6)
    best = scipy.optimize.lsq_linear(a, b, bounds, method="bvls", tol=1e-14)
    solution = pl.least_squares(affine, np.zeros(6), args=(a, b), bounds=bounds)
    assert_allclose(solution.value, best.cost, rtol=1e-10)
    assert np.all((bounds[0] <= solution.x) & (solution.x <= bounds[1]))


def test_an_easy_fit_is_examined_once():
    y = decay([2, 1.3, 0.5], 0) + 0.01 * np.cos(40 * T)
    counts = pl.least_squares(decay, np.ones(3), args=(y,)).counts
    # A step by the subsolver would take a product with the transposed Jacobian.
    assert (counts.hvp, counts.vjp) == (3, 0)


def test_recording_the_history_changes_no_step():
    y = decay([2, 1.3, 0.5], 0) + 0.3 * np.cos(40 * T)
    plain, recorded = (
        pl.least_squares(decay, [9, 9, 9], args=(y,), history=history) for history in (False, True)
    )
    chex.assert_trees_all_equal((plain.x, plain.steps), (recorded.x, recorded.steps))


def test_a_large_fit_leaves_a_symmetric_saddle_without_a_hessian():
    t = np.linspace(-6, 6, 20_001)

    def bump(centre):
        return jnp.exp(-((t - centre) ** 2))

    def residual(x):
        return x[0] * bump(x[1]) + x[2] - bump(-1.6) - bump(1.6)

    solution = pl.least_squares(residual, [1.0, 0.0, 0.0])
    assert abs(solution.x[1]) > 1.5


@pytest.mark.parametrize("count", [2, 12, 20])
def test_sums_of_peaks_agree_with_scipy(count):
    rng, t = np.random.default_rng(count), np.linspace(-1, count, 600)

    def residual(x, y, xp=jnp):
        a, b, c = x.reshape(-1, 3).T[..., None]
        return xp.sum(a * xp.exp(-(((t - b) / c) ** 2)), axis=0) - y

    start = np.c_[np.ones(count), np.arange(count), np.full(count, 0.3)].ravel()
    y = residual(start + 0.05 * rng.normal(size=start.size), 0, np) + 0.01 * rng.normal(size=t.size)
    best = scipy.optimize.least_squares(residual, start, args=(y, np), method="lm", ftol=1e-14)
    assert_allclose(pl.least_squares(residual, start, args=(y,)).x, best.x, atol=1e-6)


@pytest.mark.parametrize("length", [5000, 9000])
def test_the_standard_error_of_a_long_fit_has_a_gradient(length):
    t = np.linspace(0, 4, length)
    y = 2 * t + 0.01 * np.sin(90 * t)
    found = jax.grad(lambda y: pl.curve_fit(lambda t, a: a * t, t, y).stderr[0])(y)
    # The error is ‖r‖ / (‖t‖ √(m − 1)), and the gradient of ‖r‖ is r / ‖r‖.
    r = y - t * (t @ y) / (t @ t)
    expected = r / (np.linalg.norm(r) * np.linalg.norm(t) * np.sqrt(length - 1))
    assert_allclose(found, expected, rtol=1e-6, atol=1e-13)


@pytest.mark.parametrize("decades", [0, 6, 10])
def test_a_long_fit_of_any_condition_gives_the_least_cost(decades):
    rng = np.random.default_rng(decades)
    a, b = conditioned(rng, 9000, 3, decades), rng.normal(size=9000)
    solution = pl.least_squares(affine, np.zeros(3), args=(a, b))
    best = np.linalg.lstsq(a, b, rcond=0)[0]
    assert_allclose(solution.value, np.sum(affine(best, a, b) ** 2) / 2, rtol=1e-8)


@given(seeds, st.sampled_from([1, 4, 20]))
def test_an_inverse_is_nan_unless_the_matrix_is_definite(seed, n):
    a = np.random.default_rng(seed).normal(size=(n + 3, n))
    invert = jax.jit(inverse_of)
    assert_allclose(invert(a.T @ a) @ a.T @ a, np.eye(n), atol=1e-8)
    least = np.linalg.eigvalsh(a.T @ a)[0]
    assert np.isnan(invert(a.T @ a - 1.01 * least * np.eye(n))).any()


@given(seeds, st.integers(0, 12), st.sampled_from([1e-200, 1, 1e200]))
def test_a_triangular_factor_keeps_the_singular_values(seed, decades, size):
    a = size * conditioned(np.random.default_rng(seed), 30, 4, decades)
    found = np.linalg.svdvals(triangular_factor(a))
    assert_allclose(found, np.linalg.svdvals(a), rtol=1e-9, atol=1e-14 * size)


@pytest.mark.parametrize("length", [0, 3, 50, 2000])
def test_fused_sums_and_their_derivatives(length):
    a = np.random.default_rng(0).normal(size=(2, length))
    for axis in (None, 0, 1):
        assert_allclose(totals(a, a * a, axis=axis), [a.sum(axis), (a * a).sum(axis)], atol=1e-12)
    assert_allclose(jax.grad(lambda a: totals(a * a)[0])(a), 2 * a)
