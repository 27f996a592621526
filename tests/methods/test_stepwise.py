"""Solves outside `jit`, whose solver is compiled once, against the same solves in one program."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxlin_jax as pl
from proxlin_jax._execution.bundles import Bundle


def data(length):
    t = np.linspace(0, 4, length)
    return t, 2 * np.exp(-t) + 0.05 * np.cos(40 * t)


def decay(x, t, y):
    return {"fit": x["height"] * jnp.exp(-x["rate"] * t) - y}


START = {"height": 1.0, "rate": 3.0}


@pytest.mark.parametrize(
    ("h", "g"),
    [
        (pl.SquaredL2(), None),
        (pl.L1Norm(), pl.Box(0, {"height": 1.9, "rate": 9})),
        (pl.LinfNorm(), None),
    ],
    ids=["squares", "bounded L1", "minimax"],
)
@pytest.mark.slow(but=["squares"])
def test_padded_passes_match_the_one_loop(h, g):
    def solve(t, y):
        return pl.solve(decay, START, h, g, args=(t, y), history=True, max_steps=40)

    apart, whole = solve(*data(17)), jax.jit(solve)(*data(17))
    chex.assert_trees_all_equal_shapes_and_dtypes(apart, whole)
    assert_allclose(apart.history.value[:3], whole.history.value[:3], rtol=1e-9)
    chex.assert_trees_all_close((apart.x, apart.value), (whole.x, whole.value), rtol=1e-9)
    chex.assert_trees_all_close(apart.dual, whole.dual, atol=1e-6)


@pytest.mark.slow
def test_minimize_matches_the_one_program():
    def solve(p):
        return pl.minimize(lambda x: x @ x, [3.0, 1], ineq=lambda x: x[0] * x[1] - p)

    apart, whole = solve(2.0), jax.jit(solve)(2.0)
    chex.assert_trees_all_equal_shapes_and_dtypes(apart, whole)
    assert_allclose([*apart.x, apart.ineq_multipliers], [2**0.5, 2**0.5, 2], rtol=1e-7)
    assert_allclose(apart.x, whole.x, rtol=1e-9)


def test_new_length_or_model_compiles_only_the_model(compilations):
    pl.curve_fit(lambda t, a, b: a * jnp.exp(-b * t), *data(20), [1, 1])
    compilations.clear()
    pl.curve_fit(lambda t, a, b: a * jnp.exp(-b * t), *data(131), [1, 1])
    pl.curve_fit(lambda t, a, b: a / (1 + b * t), *data(23), [1, 1])
    pl.curve_fit(lambda t, a, b: a / (1 + b * t), *data(23), [2, 1])
    assert [name for name in compilations if "proxlin" in name] == ["jit(proxlin_model)"] * 2


@pytest.mark.parametrize("loss", ["linear", "huber", "l1"])
def test_jitted_solve_evaluates_c_at_few_places(loss):
    def solve(t, y):
        return pl.least_squares(lambda x: jnp.tanh(x * t) - y, 1.0, loss=loss).x

    text = jax.jit(solve).lower(*data(9)).as_text()
    # Once with the Jacobian, and once for the Hessian.
    assert text.count("stablehlo.tanh") == 2


@pytest.mark.slow
def test_own_loop_hands_a_matrix_free_start_over_to_a_factorisation():
    columns = np.linalg.qr(np.random.default_rng(0).normal(size=(100, 100)))[0]
    a, b = np.geomspace(1, 1e-4, 100)[:, None] * columns, np.ones(100)
    problem = pl.Problem(lambda x: a @ x - b, np.zeros(100), pl.SquaredL2())
    method = pl.Adaptive()
    state, step = method.init(problem), jax.jit(method.step)
    while state.running:
        state = step(problem, state)
    assert state.status == pl.Status.SUCCESS
    assert state.counts.factorizations > 0
    assert_allclose(a @ state.x, b, rtol=1e-9)


def test_bundle_keeps_every_leaf():
    tree = {"a": jnp.ones(()), "b": jnp.arange(3), "c": jnp.ones((200, 2)), "d": jnp.asarray(True)}
    bundle = Bundle.of([tree, tree])
    assert len(jax.tree.leaves(bundle)) == 4
    chex.assert_trees_all_equal(bundle.open(), [tree, tree], strict=True)
