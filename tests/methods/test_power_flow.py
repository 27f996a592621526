"""Optimal power flow: programs whose graph is neither a chain nor a star."""

import functools
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxlin_jax as pl
from benchmarks.large import power_speed
from benchmarks.problems import power_flow
from proxlin_jax._linalg.elimination.host import OnHost


@pytest.fixture(autouse=True)
def on_the_device():
    """Guard every test here, because they share a program and any of them may trace it."""
    with mock.patch.object(OnHost, "factorize", lambda *_: pytest.fail("It left the device.")):
        yield


def dispatch(grid, load):
    return pl.minimize(**power_flow.arguments(grid), args=(load,))


# The steps are IPOPT 3.14's.
@pytest.mark.parametrize(("buses", "steps"), [(14, 15), (300, 31), (1354, 41)])
@pytest.mark.slow
def test_published_cost_in_no_more_steps_than_ipopt(buses, steps):
    grid = power_flow.read(buses)
    result = dispatch(grid, grid.load)
    assert result.success and result.violation < 1e-7
    assert float(f"{result.value:.5g}") == power_flow.COSTS[buses]
    assert result.steps <= steps


@pytest.mark.slow
def test_derivatives_match_solving_again():
    grid = power_flow.read(300)
    solve = functools.partial(dispatch, grid)
    change = np.random.default_rng(0).normal(size=grid.load.shape)
    more, less = (solve(grid.load + step * change) for step in (1e-6, -1e-6))
    prices = jax.grad(lambda load: solve(load).value)(grid.load)
    assert_allclose(np.vdot(prices, change), (more.value - less.value) / 2e-6, rtol=1e-6)
    moves = jax.jvp(lambda load: solve(load).x.p, (grid.load,), (change,))[1]
    assert_allclose(moves, (more.x.p - less.x.p) / 2e-6, atol=1e-4 * np.abs(moves).max())


@pytest.mark.slow
def test_gradient_of_the_cost_is_ipopts_prices():
    pytest.importorskip("casadi")
    grid = power_flow.read(300)
    prices = jax.grad(lambda load: dispatch(grid, load).value)(grid.load)
    theirs = power_speed.ipopt(grid)(grid.load)[2]
    assert_allclose(prices, theirs, atol=2e-5 * theirs.max())
