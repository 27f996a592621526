"""The guarantees of the subsolvers, on one ill-conditioned subproblem of a finite sum."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxlin_jax as pl

M, T, KAPPA = 30, 8.0, 1.0
RNG = np.random.default_rng(0)
A = RNG.normal(size=(M, 3)) * [1, 0.3, 0.05]
B = A @ [0.5, -1, 6] + 0.3 * RNG.normal(size=M)
NORM, ROW_NORM = np.linalg.norm(A, 2), np.linalg.norm(A, axis=1).max()
G = pl.Box(-5, 5)


def component(x, a, b):
    return jnp.sum(a * x) - b


def value(z, kappa):
    r = np.abs(z @ A.T - B)
    loss = np.where(r < kappa, r**2 / (2 * kappa or 1), r - kappa / 2)
    return loss.mean(-1) + np.sum(z**2, -1) / (2 * T)


def minimizer(kappa):
    z = cp.Variable(3)
    loss = cp.sum(cp.huber(A @ z - B, kappa)) / (2 * kappa) if kappa else cp.norm1(A @ z - B)
    cp.Problem(cp.Minimize(loss / M + cp.sum_squares(z) / (2 * T)), [cp.abs(z) <= 5]).solve(
        solver=cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13
    )
    return z.value


def solve(h, method, **options):
    return pl.solve(
        pl.FiniteSum(component), np.zeros(3), h, G, args=(A, B), method=method, **options
    )


def errors(subsolver, kappa, counts, repeats=1):
    """Return the mean error after each count of inner iterations."""

    def one(count, key):
        method = pl.ProxLinear(T, subsolver, pl.InnerSteps(count))
        return solve(pl.Huber(kappa) if kappa else pl.L1Norm(), method, max_steps=1, key=key).x

    keys = jax.random.split(jax.random.key(0), repeats)
    z = np.asarray(jax.vmap(jax.vmap(one, (None, 0)), (0, None))(counts, keys))
    return value(z, kappa).mean(1) - value(minimizer(kappa), kappa)


def test_theorem_6_1():
    kappa, j = 0.02, np.arange(1, 200, 6)
    lipschitz, radius2 = NORM**2 / (M * kappa), np.sum(minimizer(kappa) ** 2)
    bound = (1 + np.sqrt(1 / (2 * T * lipschitz))) ** (-2 * (j - 1)) * lipschitz / 4 * radius2
    assert np.all(errors(pl.Nesterov("primal", NORM), kappa, j) <= bound + 1e-12)
    # The proximal gradient method, without momentum, misses that bound.
    z = np.zeros(3)
    for _ in range(j[-1]):
        z = (lipschitz * z - A.T @ np.clip((A @ z - B) / kappa, -1, 1) / M) / (lipschitz + 1 / T)
    assert value(z, kappa) - value(minimizer(kappa), kappa) > bound[-1]


def test_theorem_c_1():
    counts = np.array([1, 2, 5, 20, 100, 500, 2000])
    bound = 8 * T * NORM**2 / M / (counts + 1) ** 2
    assert np.all(errors(pl.AuslenderTeboulle(NORM), 0.0, counts) <= bound)


def first_error():
    """Return the error after the prox-gradient step of Lemma 6.6."""
    z = A.T @ np.clip(B / KAPPA, -1, 1) / M / (ROW_NORM**2 / KAPPA + 1 / T)
    return value(z, KAPPA) - value(minimizer(KAPPA), KAPPA)


def test_theorem_7_3():
    s = np.array([1, 3, 8])
    observed = errors(pl.ProxSVRG(), KAPPA, s, repeats=8)
    assert np.all(observed <= 0.9**s * first_error())
    # Without variance reduction the error would level off.
    assert observed[-1] < 1e-10


@pytest.mark.parametrize("batch_size", [1, 4])
def test_theorem_7_4(batch_size):
    s, condition = np.array([1, 5, 20, 50]), T * ROW_NORM**2 / KAPPA
    factor = min(1 + np.sqrt(2 * M / batch_size / (3 * condition)), 1.5)
    observed = errors(pl.Katyusha(batch_size=batch_size), KAPPA, s, repeats=8)
    assert np.all(observed <= 4 * factor**-s * first_error() + 1e-12)


@pytest.mark.filterwarnings("ignore::proxlin_jax.SolveWarning")
def test_keys_counts_and_the_choice_of_scheme():
    def run(subsolver, t, seed=0):
        method = pl.ProxLinear(t, subsolver, pl.LinearRate())
        return solve(pl.Huber(KAPPA), method, max_steps=1, key=jax.random.key(seed))

    chosen = run(pl.Incremental(), T)
    assert np.array_equal(chosen.x, run(pl.Incremental(), T).x)
    assert not np.array_equal(chosen.x, run(pl.Incremental(), T, seed=1).x)
    condition = T * ROW_NORM**2 / KAPPA
    epochs = np.ceil(max(3, 1 + np.sqrt(1.5 * condition / M)) * np.log(8 * condition))
    assert (chosen.counts.inner_steps, chosen.counts.samples) == (epochs, epochs * 2 * M)
    # When κ is far below m, an epoch of Prox-SVRG is the shorter.
    small = 0.105 / ROW_NORM**2
    assert run(pl.Incremental(), small).counts.samples == 11


def test_vector_components_through_smoothing():
    points = np.array([[0.0, 0], [4, 0], [0, 3], [4, 3], [9, 9]])
    arguments = pl.FiniteSum(lambda x, p: x - p), np.zeros(2), pl.L2Norm()
    median = pl.solve(*arguments, args=(points,))
    smoothed = pl.solve(*arguments, args=(points,), method=pl.Smoothing(0.05, 0.1))
    assert_allclose(median.value, np.linalg.norm(points - median.x, axis=1).mean())
    assert smoothed.counts.samples > 0
    assert (
        np.linalg.norm(
            pl.prox_gradient(arguments[0], smoothed.x, pl.L2Norm(), t=10, args=(points,))
        )
        <= 0.05
    )
    assert median.value <= smoothed.value < median.value + 0.01
