"""The active-set subsolver on single models, against CVXPY and against its own certificate."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import proxlin_jax as pl
from proxlin_jax._core.counts import Counts
from proxlin_jax._core.layout import Layout
from proxlin_jax._core.routing import MOST_SLOTS
from proxlin_jax._functions.term import Term
from proxlin_jax._linalg.curvature import Curvature
from proxlin_jax._linalg.jacobians import Dense
from proxlin_jax._subsolvers.active_set.method import ActiveSet, Notes
from proxlin_jax._subsolvers.model import Accuracy, Guess, Model

M, N = 24, 5
# Each `h` with its CVXPY form, the weight of an L1 term in `g`, and the precision.
CASES = {
    "quantile": (pl.Quantile(0.3), lambda y: cp.sum(cp.maximum(0.3 * y, -0.7 * y)), 1.0, float),
    "minimax": (pl.LinfNorm(), cp.norm_inf, 0.0, float),
    "L1 in float32": (pl.L1Norm(), cp.norm1, 0.0, np.float32),
}


@functools.partial(jax.jit, static_argnums=0)
def solve(name, jacobian, c, root, damping, lower, upper, notes):
    h, _, weight, _ = CASES[name]
    x = jnp.zeros(len(lower), c.dtype)
    g = pl.L1Norm(weight) + pl.Box(lower, upper) if weight else pl.Box(lower, upper)
    h, g = (Term(f, Layout.of(like, c.dtype)) for f, like in ((h, c), (g, x)))
    typical, yes = h.typical_scales(c), jnp.asarray(True)
    curvature = Curvature(root @ root.T, yes)
    model = Model(h, g, x, c, Dense(jacobian.T), x + 1, damping, typical, curvature)
    guess = Guess(0 * c, x, typical[1], Notes(notes, yes))
    return ActiveSet()._solve(model, guess, Accuracy(0.0, 0 * damping, jnp.inf, yes))


def draw(seed, m=M, n=N):
    """Return a model that is degenerate in a random choice of ways, and any warm start."""
    rng = np.random.default_rng(seed)
    ties, twins, exact, singular, graded, curved, bounded, warm = rng.random(8) < 0.4
    jacobian, c = rng.normal(size=(m, n)), 3 * rng.normal(size=m)
    if ties:
        jacobian, c = jacobian.round(), c.round()
    if singular:
        jacobian[:, 0], jacobian[:, -1] = jacobian[:, 1], 0
    if exact:
        c = np.where(rng.random(m) < 0.2, c, jacobian @ rng.integers(-1, 2, n) * rng.integers(2))
    if twins:
        rows = rng.integers(m // 3, size=m)
        jacobian, c = jacobian[rows], c[rows]
    if graded:
        jacobian *= 10.0 ** rng.integers(-3, 1, n)
    root = curved * rng.normal(size=(n, 2))
    lower, upper = rng.choice([0, 0.1, 1, np.inf] if bounded else [np.inf], (2, n))
    notes = warm * rng.integers(m + 1, size=MOST_SLOTS, dtype=np.int32)
    return (jacobian, c, root, 10 ** rng.uniform(-14, 2), -lower, upper), notes


def check(name, seed, m=M, n=N):
    _, form, weight, dtype = CASES[name]
    arrays, notes = draw(seed, m, n)
    arrays = [np.asarray(array, dtype) for array in arrays]
    step = jax.tree.map(np.asarray, solve(name, *arrays, notes))
    jacobian, c, root, damping, lower, upper = (array.astype(float) for array in arrays)
    u, below, above = cp.Variable(n), np.isfinite(lower), np.isfinite(upper)
    objective = form(c + jacobian @ u) + weight * cp.norm1(u)
    objective += (damping * cp.sum_squares(u) + cp.sum_squares(root.T @ u)) / 2
    bounds = [u[below] >= lower[below], u[above] <= upper[above]]
    cp.Problem(cp.Minimize(objective), [b for b in bounds if b.size]).solve(cp.CLARABEL)

    def value(point):
        u.value = point.astype(float)
        return objective.value

    least = value(np.clip(u.value, lower, upper))
    size = 1 + np.sum(np.abs(c)) + np.sum(np.abs(jacobian) @ np.abs(step.u))
    size += np.sum((np.abs(root.T) @ np.abs(step.u)) ** 2)
    rounding = 100 * np.finfo(dtype).eps
    assert step.solved
    assert np.all((lower <= step.z) & (step.z <= upper))
    assert value(step.z) <= least + rounding * size
    assert step.gap <= rounding * size
    terms = np.abs(jacobian).sum(0) + np.abs(root) @ (np.abs(root.T) @ np.abs(step.u))
    assert np.max(np.abs(step.residual)) <= rounding * (1 + terms.max())
    return step


@pytest.mark.parametrize("name", CASES)
@settings(max_examples=60)
@given(st.integers(0, 2**32 - 1))
@pytest.mark.slow(but=["minimax"])
def test_degenerate_models_are_solved_from_any_warm_start(name, seed):
    check(name, seed)


@pytest.mark.parametrize("name", ["minimax", "L1 in float32"])
def test_a_nearby_model_needs_only_the_elimination(name):
    rng, far, dtype = np.random.default_rng(0), np.full(N, np.inf), CASES[name][-1]
    arrays = rng.normal(size=(M, N)), rng.normal(size=M), np.zeros((N, 2)), 1e-9, -far, far
    jacobian, c, *rest = (np.asarray(array, dtype) for array in arrays)
    cold = solve(name, jacobian, c, *rest, np.zeros(MOST_SLOTS, np.int32))
    warm = solve(name, jacobian, c + 1e-5 * jacobian[:, 0] ** 2, *rest, cold.notes.kinks)
    assert Counts(cold.tally).inner_steps > N
    assert Counts(warm.tally).inner_steps == 1
    np.testing.assert_allclose(warm.z, cold.z, atol=1e-3)
