"""Matrix-free solves: conjugate gradients, the curvature of `c`, and saddle points."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl
from benchmarks.problems import factorization
from proxlin_jax._linalg.norms import probe_norms

RNG = np.random.default_rng(0)
A, NOISE = RNG.normal(size=(300, 100)), RNG.normal(size=300)


@pytest.fixture(autouse=True)
def _never_factorised(monkeypatch):
    monkeypatch.setattr("proxlin_jax._core.routing.MOST_DENSE_ENTRIES", 0)


def test_nonnegative_least_squares_ends_exactly_on_its_bounds():
    a = A + 1
    b = a @ np.maximum(NOISE[:100], 0) + NOISE
    solution = pl.solve(lambda x: a @ x - b, np.ones(100), pl.SquaredL2(), pl.NonNegative())
    expected = scipy.optimize.nnls(a, b)[0]
    assert_allclose(solution.x, expected, atol=1e-7)
    assert_array_equal(solution.x == 0, expected == 0)
    assert solution.counts.factorizations == 0


@pytest.mark.slow
def test_bounded_l1_regression_against_a_linear_program():
    b = A @ NOISE[:100] + NOISE
    solution = pl.solve(lambda x: A @ x - b, np.zeros(100), pl.L1Norm(), pl.Box(-1, 1))
    expected = scipy.optimize.linprog(
        np.r_[np.zeros(100), np.ones(600)],
        A_eq=np.c_[A, np.eye(300), -np.eye(300)],
        b_eq=b,
        bounds=[(-1, 1)] * 100 + [(0, None)] * 600,
    )
    assert_allclose(solution.value, expected.fun, rtol=1e-8)


def test_low_rank_fit_leaves_the_saddle_at_zero_and_reaches_the_truncated_svd():
    data = A[:40, :30]
    start = np.zeros((40, 2)), np.zeros((2, 30))
    solution = pl.solve(factorization.misfit, start, pl.SquaredL2(), args=(data,))
    assert_allclose(solution.value, np.sum(np.linalg.svdvals(data)[2:] ** 2) / 2, rtol=1e-12)
    assert solution.steps < 40


@pytest.mark.slow
def test_one_unknown_at_a_maximum_among_many_that_are_on_kinks():
    start, squares = np.r_[0.0, np.full(199, 2.0)], np.full(200, 4)
    assert_allclose(pl.solve(lambda x: x**2 - squares, start, pl.L1Norm(), pl.NonNegative()).x, 2)


def test_minimize_with_no_curvature_but_that_of_c():
    def f(x):
        return jnp.sum(jnp.diff(x) ** 2) * 50 + jnp.sum((x**2 - 1) ** 2 + NOISE * x)

    result = pl.minimize(f, np.full(300, 2.0))
    assert np.abs(jax.jit(jax.grad(f))(result.x)).max() < 1e-6
    assert result.counts.hvp > result.steps


@pytest.mark.slow
@pytest.mark.parametrize(
    "h",
    [
        (pl.SquaredL2(), pl.Hinge()),
        (pl.L1Norm(), pl.Hinge()),
        (pl.Huber(), pl.MoreauEnvelope(pl.Hinge())),
    ],
    ids=["squares", "L1", "smooth"],
)
def test_a_steep_inactive_row_excuses_no_gradient(h):
    def c(x, slope):
        return A @ x - NOISE, slope * (x.sum(keepdims=True) - 1e3)

    gentle = pl.solve(c, np.ones(100), h, args=(1.0,))
    for start, slope in ((1.0, 1e8), (1.0, 1e12), (1.0, 1e20), (0.0, 1e16), (0.0, 1e20)):
        steep = pl.solve(c, np.full(100, start), h, args=(slope,))
        assert steep.success
        assert_allclose(steep.value, gentle.value, rtol=1e-6)


def test_the_rounding_of_a_heavy_row_does_not_hide_the_rest():
    def c(x, weight):
        return jnp.append(A @ x - NOISE, weight * (x.sum() - 1))

    free, shift = np.linalg.lstsq(A, NOISE)[0], np.linalg.solve(A.T @ A, np.ones(100))
    constrained = free + (1 - free.sum()) / shift.sum() * shift
    for start, weight in itertools.product((0.0, 1.0), (1e6, 1e7, 1e8)):
        solution = pl.solve(c, np.full(100, start), pl.SquaredL2(), args=(weight,))
        assert_allclose(solution.x, constrained, atol=1e-6)


def test_probes_neither_add_noise_nor_hide_a_few_odd_rows():
    sizes = np.r_[1e-6, 1e6, np.ones(50_000)]

    def product(v):
        return sizes * jnp.fft.fft(v, sizes.size).real / v.size**0.5

    norms = probe_norms(product, jnp.zeros(40_000), jax.random.key(0), 16)
    assert np.abs(np.log(norms[:2] / sizes[:2])).max() < np.log(10)
    assert np.std(np.log(norms[2:])) < 0.05
