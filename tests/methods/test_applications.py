"""Small versions of the large benchmarks, and the optimiser for minibatches."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.decomposition import NMF

import proxlin_jax as pl
from benchmarks.fits.grey_box_counts import Race
from benchmarks.problems import (
    bundle_adjustment,
    diffraction,
    factorization,
    nist,
    phase_retrieval,
    pose_graph,
    smoothing,
)

quiet = pytest.mark.filterwarnings("ignore::proxlin_jax.SolveWarning")
MATRIX_FREE = pl.Adaptive(pl.FastGradient())


@pytest.mark.parametrize("real", [True, False], ids=["real", "complex"])
@pytest.mark.slow
def test_photograph_from_diffraction_patterns(real):
    p = diffraction.make(48, real=real)
    start = diffraction.spectral_start(p.masks, p.intensities, real=real)
    solution = pl.solve(diffraction.misfit, start, pl.L1Norm(), args=p[1:])
    assert p.error(solution.x) < 1e-8
    assert solution.counts.jvp + solution.counts.vjp < 400


@pytest.mark.slow
def test_matrix_free_memory_is_linear():
    def scratch(n):
        def c(x):
            return jnp.cumsum(x) ** 2 - 1

        program = jax.jit(lambda x: pl.least_squares(c, x).x).lower(np.ones(n)).compile()
        return program.memory_analysis().temp_size_in_bytes

    assert scratch(1_000_000) < 60 * 8 * 2_000_000


@pytest.mark.slow
def test_pose_graph_and_its_false_closures():
    start, graph = pose_graph.load()
    clean = pl.least_squares(pose_graph.residual, start, args=(graph,), sparse=True)
    assert_allclose(clean.value, pose_graph.LEAST_COST, rtol=0, atol=1e-6)
    spoilt = pose_graph.with_false_closures(graph, 20)
    robust = pl.least_squares(pose_graph.robust_residual, start, args=(spoilt,), sparse=True)
    assert np.sqrt(np.mean((robust.x - clean.x)[:, :2] ** 2)) < 0.1


@quiet
@pytest.mark.slow
def test_bundle_adjustment_is_no_worse_than_scipy():
    start, seen = bundle_adjustment.load(points=150)
    x0, unravel = jax.flatten_util.ravel_pytree(start)
    residual = jax.jit(lambda x: bundle_adjustment.residual(unravel(x), seen).ravel())
    pattern = pl.sparsity(bundle_adjustment.residual, start, args=(seen,))
    theirs = scipy.optimize.least_squares(
        lambda x: np.array(residual(x)), x0, jac_sparsity=pattern, x_scale="jac", max_nfev=15
    )
    ours = pl.least_squares(lambda x: residual(x), x0, sparse=pattern, max_steps=15)
    assert ours.value <= theirs.cost


@quiet
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.slow
def test_factorization_against_scikit_learn():
    clean, start = factorization.load(rank=4, images=150)

    def both(data, h):
        model = NMF(4, init="custom", max_iter=1000)
        theirs = model.fit_transform(data, W=start[0].copy(), H=start[1].copy()), model.components_
        options = {"args": (data,), "method": MATRIX_FREE, "max_steps": 40}
        ours = pl.solve(factorization.misfit, start, h, pl.NonNegative(), **options).x
        return (np.sum(factorization.misfit(factors, clean) ** 2) for factors in (ours, theirs))

    ours, theirs = both(clean, pl.SquaredL2())
    assert ours < 1.01 * theirs
    ours, theirs = both(factorization.corrupted(clean), pl.L1Norm())
    assert ours < theirs


@pytest.mark.slow
def test_kalman_smoothing_finds_the_kicks_in_few_steps():
    p = smoothing.make(1000)
    h = {"process": pl.L1Norm(), "seen": pl.SquaredL2()}
    solution = pl.solve(smoothing.misfit, p.start, h, args=(p.seen,), sparse=True)
    assert np.std(solution.x[:, 0] - p.states[:, 0]) < 0.5 * np.std(p.seen - p.states[:, 0])
    assert solution.steps <= 20


@pytest.mark.slow
def test_grey_box_needs_no_more_evaluations_than_trf():
    ratios = []
    for name in ("Bennett5", "Chwirut2", "Gauss1"):
        race = Race(data := nist.load(name))
        ratios += [race.calls(race.ours, s) / race.calls(race.trf, s) for s in data.starts]
    assert np.median(ratios) <= 1


@pytest.mark.parametrize("n", [10, 100], ids=["factorised", "matrix-free"])
@pytest.mark.slow
def test_minibatches_recover_a_signal_at_a_constant_learning_rate(n):
    p = phase_retrieval.make(n)
    b = (p.a @ p.signal) ** 2
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(1)
    def train(rate):
        optimizer = pl.stochastic_prox_linear(
            phase_retrieval.misfit, pl.L1Norm(), learning_rate=lambda count: rate
        )

        def step(carry, key):
            x, state = carry
            rows = jax.random.choice(key, len(b), (n // 2,), replace=False)
            minibatch = jnp.asarray(p.a)[rows], jnp.asarray(b)[rows]
            updates, state = optimizer.update(None, state, x, args=minibatch)
            return (optax.apply_updates(x, updates), state), None

        start = jnp.asarray(p.start), optimizer.init(p.start)
        return jax.lax.scan(step, start, jax.random.split(jax.random.key(0), 150))[0][0]

    assert all(p.error(train(rate)) < 1e-6 for rate in (0.01, 0.1))


@pytest.mark.slow
def test_minibatch_step_is_the_prox_linear_step_and_skips_nan():
    def c(x, y):
        return {"fit": x["a"] * x["b"] - y}

    x, y, functions = {"a": 1.0, "b": 2.0}, np.array([1.0, 7, 8]), (pl.Huber(), pl.Box(0, 2.2))
    optimizer = optax.chain(pl.stochastic_prox_linear(c, *functions, learning_rate=0.5))
    step, skipped = (
        optimizer.update(None, optimizer.init(x), x, args=(y,))[0] for y in (y, y * np.nan)
    )
    gradient = pl.prox_gradient(c, x, *functions, t=0.5, args=(y,))
    chex.assert_trees_all_close(step, optax.tree.scale(-0.5, gradient))
    assert_array_equal(jax.tree.leaves(skipped), 0)
    with pytest.raises(ValueError, match="params"):
        optimizer.update(None, optimizer.init(x))
