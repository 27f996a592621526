"""JAX's debugging options, which are about the user's code and must not stop the solver's."""

import contextlib
import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxlin_jax as pl

T = np.linspace(0, 2, 6)
Y = 2 * np.exp(-T) + 0.01 * np.sin(9 * T)
START = np.ones(2)


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def misfit(x, y, t=T):
    return decay(t, *x) - y


def stepped(y):
    problem, method = pl.Problem(misfit, START, pl.Huber(), args=(y,)), pl.Adaptive()
    return method.step(problem, method.init(problem)).x


def fit(loss, **options):
    return lambda y: pl.curve_fit(decay, T, y, START, loss=loss, **options)


DIFFERENTIATED = {
    "squares": lambda y: fit("linear", sigma=np.eye(6) + 0.1)(y).stderr,
    "cauchy": lambda y: fit("cauchy", sigma=T + 1, nan_policy="omit")(y).x,
    "huber": lambda y: pl.least_squares(misfit, START, args=(y,), loss="huber", bounds=(0, 9)).x,
    "linf": lambda y: pl.solve(misfit, START, pl.LinfNorm(), args=(y,)).x,
    "minimize": lambda y: pl.minimize(lambda x: x @ x, START, ineq=lambda x: misfit(x, y)).x,
}
EVALUATED = {
    "l1": lambda y: pl.batch(fit("l1", history=True))(y[None]).x,
    "prox_gradient": lambda y: pl.prox_gradient(misfit, START, pl.L1Norm(), args=(y,), t=1.0),
    "paper": lambda y: pl.solve(misfit, START, pl.L2Norm(), args=(y,), method=pl.ProxLinear(0.1)).x,
    "steps": stepped,
}


@contextlib.contextmanager
def strictly():
    # The leak checker scans the whole heap after each trace. What earlier tests left there
    # cannot be a tracer of ours, and scanning it would take minutes.
    gc.freeze()
    try:
        with jax.numpy_rank_promotion("raise"), jax.checking_leaks():
            yield
    finally:
        gc.unfreeze()


def test_a_leak_into_an_older_object_is_still_found():
    leaked = []
    with strictly(), pytest.raises(Exception, match="Leaked trace"):
        jax.eval_shape(leaked.append, 1.0)


@pytest.mark.parametrize("name", DIFFERENTIATED | EVALUATED)
@pytest.mark.slow
def test_solves_trace_with_no_rank_promotion_and_no_leak(name):
    function = jax.jacrev(DIFFERENTIATED[name]) if name in DIFFERENTIATED else EVALUATED[name]
    with strictly():
        assert jax.eval_shape(function, Y).dtype == float


@pytest.mark.slow
def test_a_fit_with_history_runs_under_every_check():
    with strictly(), jax.debug_nans(True), jax.debug_infs(True):
        result = fit("linear", history=True)(Y)
    assert_allclose(result.x, [2, 1], atol=0.02)
    assert result.history.value[result.steps] == result.value


@pytest.mark.slow
def test_a_gradient_and_a_batch_run_under_debug_nans():
    def root(a):
        return pl.least_squares(lambda x: x**2 - a, 1.0, history=True)

    with jax.debug_nans(True):
        assert_allclose(jax.grad(lambda a: root(a).x)(4.0), 0.25)
        assert_allclose(pl.batch(root)(np.array([4.0, 9.0])).x, [2, 3])


def test_the_users_own_rank_promotion_is_still_refused():
    with strictly(), pytest.raises(ValueError, match="rank_promotion"):
        pl.least_squares(lambda x: x - jnp.ones((3, 2)), START)
