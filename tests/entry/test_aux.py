"""`has_aux=True`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl

LARGE = 2**24 + 1  # No float32 holds it.


def root(x, a):
    return x**2 - a, {"cube": x**3 + a, "above": x > 2.5, "count": jnp.int32(LARGE), "none": None}


def check(aux, a):
    assert_allclose(aux["cube"], a**1.5 + a, rtol=1e-6)
    assert_array_equal(aux["above"], a > 6.25, strict=True)
    assert aux["count"].dtype == np.int32 and np.all(aux["count"] == LARGE)
    assert aux["none"] is None


def test_aux_is_that_of_the_solution():
    a = np.array([4.0, 9.0])
    solution = pl.least_squares(root, np.ones(2), args=(a,), has_aux=True)
    check(solution.aux, a)
    check(pl.least_squares(root, solution, args=(a + 1,), has_aux=True).aux, a + 1)
    check(pl.solve(root, np.ones(2), pl.SquaredL2(), args=(a,), has_aux=True, starts=3).aux, a)
    assert pl.least_squares(lambda x: root(x, a)[0], np.ones(2)).aux is None


@pytest.mark.slow
def test_aux_under_transformations():
    def aux(a):
        return pl.least_squares(root, jnp.ones_like(a), args=(a,), has_aux=True).aux

    a = np.array([4.0, 9.0], np.float32)
    slopes, found = pl.batch(jax.grad(lambda a: ((r := aux(a))["cube"], r), has_aux=True))(a)
    check(found, a)
    assert_allclose(slopes, 1.5 * a**0.5 + 1, rtol=1e-5)
    assert_allclose(jax.grad(lambda a: aux(a)["cube"])(4.0), 4)


@pytest.mark.slow
def test_aux_of_a_sparse_solve_and_of_a_finite_sum():
    a = np.linspace(1.0, 9.0, 12)
    check(pl.least_squares(root, np.ones(12), args=(a,), has_aux=True, sparse=True).aux, a)
    terms = pl.FiniteSum(lambda x, a: (x - a, x > a))
    mean = pl.solve(terms, 0.0, pl.SquaredL2(), args=(a,), has_aux=True)
    assert_array_equal(mean.aux, a < 5)


def test_aux_sees_integers_as_the_solve_does():
    def residual(x, pixels):
        return x - pixels * pixels, x - pixels * pixels

    pixels = np.array([200, 100], np.uint8)
    with pytest.warns(Warning, match="overflow|wrap"):
        solution = pl.least_squares(residual, np.ones(2), args=(pixels,), has_aux=True)
    assert_allclose(solution.x, [40000, 10000])
    assert_allclose(solution.aux, 0, atol=1e-6)


@pytest.mark.parametrize(
    ("function", "has_aux"),
    [
        (lambda x: x, True),
        (lambda x: (x, x, x), True),
        (lambda x: (x, "label"), True),
        (lambda x: (x, x), "yes"),
    ],
)
def test_errors_name_has_aux(function, has_aux):
    for entry in (pl.least_squares, pl.minimize):
        with pytest.raises(TypeError, match="has_aux"):
            entry(function, np.ones(2), has_aux=has_aux)
