"""Solving from many starts."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxlin_jax as pl

T = np.linspace(0, 6, 50)


def wells(x, tilt):
    """The lower well is near −1 for a positive tilt, and 0 is a maximum between the two."""
    return jnp.array([x**2 - 1, 0.1 * (x**3 + tilt)])


@pytest.mark.parametrize("start", [0.0, 2.0])
def test_leaves_zero_and_changes_sign(start):
    assert pl.least_squares(wells, start, args=(1.0,)).x >= 0
    found = pl.least_squares(wells, start, args=(1.0,), starts=32)
    assert_allclose(found.x, -1)
    assert 0 < found.reached < 32 and "of the starts" in repr(found)
    assert repr(pl.solve(wells, start, pl.SquaredL2(), args=(1.0,), starts=32)) == repr(found)


@pytest.mark.slow
def test_fills_finite_bounds_and_follows_the_key():
    def fit(**options):
        return pl.curve_fit(
            lambda t, a, w: a * jnp.sin(w * t), T, 2 * np.sin(17 * T), [1, 0.01], **options
        )

    bounds = {"w": (0, 20)}
    fits = [fit(bounds=bounds, starts=64, key=jax.random.key(k)) for k in (0, 0, 1, 2)]
    assert_allclose([one.x for one in fits], [[2, 17]] * 4)
    assert fits[0].value == fits[1].value and fits[0].steps == fits[1].steps
    assert len({(int(one.reached), int(one.steps)) for one in fits}) > 1
    # From the given start alone, the sine flattens into a line of ever greater amplitude.
    with pytest.warns(pl.SolveWarning, match="ran off"):
        assert fit(bounds=bounds, starts=1).value == fit(bounds=bounds).value > 1


def test_the_derivative_is_the_winners():
    def best(tilt):
        return pl.least_squares(wells, 2.0, args=(tilt,), starts=32).x

    x, slope = jax.jit(jax.vmap(jax.value_and_grad(best)))(jnp.array([1.0, -1.0]))
    assert_allclose(x, [-1, 1])
    # At a zero residual, dx = −J⁺ ∂r/∂tilt.
    assert_allclose(slope, -0.03 / 4.09)


@pytest.mark.slow
def test_a_feasible_minimum_beats_a_lower_infeasible_point():
    result = pl.minimize(lambda x: -x, 2.0, eq=lambda x: x**3 - 3 * x + 3, starts=16)
    assert_allclose(result.x, np.roots([1, 0, -3, 3])[0].real)
