"""Iterates against plain NumPy and CVXPY transcriptions of the paper's listings."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxlin_jax as pl
from benchmarks.problems.trajectory import trajectory

RNG = np.random.default_rng(0)
A, B, X0 = RNG.normal(size=(8, 3)), RNG.uniform(0, 3, 8), np.array([1.0, -0.5, 0.3])
WEIGHT, KAPPA, T = 0.4, 0.5, 0.05


def misfit(x):
    return jnp.sum(A * x, axis=1) ** 2 - B


def linearize(y):
    return (A @ y) ** 2 - B, 2 * (A @ y)[:, None] * A


def problem(h):
    return pl.Problem(misfit, X0, h, pl.L1Norm(WEIGHT))


def soft(y, amount):
    return np.sign(y) * np.maximum(np.abs(y) - amount, 0)


def s_map(y, t, alpha=1.0, v=None):
    (c, jacobian), z, v = linearize(y), cp.Variable(3), y if v is None else v
    model = WEIGHT * cp.norm1(z) + cp.norm1(c + alpha * jacobian @ (z - v)) / alpha
    cp.Problem(cp.Minimize(model + cp.sum_squares(z - v) / (2 * t))).solve(
        solver=cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12, tol_feas=1e-12
    )
    return z.value


def test_algorithm_1():
    x = X0
    for ours in trajectory(problem(pl.L1Norm()), pl.ProxLinear(0.01), 6).x[1:]:
        x = s_map(x, 0.01)
        assert_allclose(ours, x, atol=1e-8)


def test_prox_gradient():
    ours = pl.prox_gradient(misfit, X0, pl.L1Norm(), pl.L1Norm(WEIGHT), t=T)
    assert_allclose(ours, (X0 - s_map(X0, T)) / T, atol=1e-7)


def test_algorithm_1_is_the_proximal_gradient_method_at_its_cost():
    def f(x):
        return jnp.sum(misfit(x) ** 2) / 2

    states = trajectory(pl.Problem(f, X0, pl.Linear(), pl.L1Norm(WEIGHT)), pl.ProxLinear(0.002), 6)
    x = X0
    for ours in states.x[1:]:
        c, jacobian = linearize(x)
        x = soft(x - 0.002 * jacobian.T @ c, 0.002 * WEIGHT)
        assert_allclose(ours, x, atol=1e-14)
    counts = jax.tree.map(lambda tally: tally[-1] - tally[-2], states.counts)
    assert (counts.c, counts.vjp, counts.prox_g) == (1, 1, 1)
    assert counts.jvp == counts.factorizations == 0


@pytest.mark.parametrize("weights", ["simple", "fista"])
def test_algorithm_8(weights):
    mu, a, x, v = 150.0, 1.0, X0, X0
    states = trajectory(problem(pl.L1Norm()), pl.Accelerated(mu, weights=weights), 6)
    for k, ours in enumerate(states.x[1:], 1):
        if k > 1:
            a = 2 / (k + 1) if weights == "simple" else (np.sqrt(a**4 + 4 * a**2) - a**2) / 2
        y = a * v + (1 - a) * x
        x, v = s_map(y, 1 / mu), s_map(y, 1 / (mu * a), a, v)
        assert_allclose(ours, x, atol=1e-8)


def algorithm_5(gradient, prox, lipschitz, alpha, x0, steps):
    """Yield each iterate, and the result of the extra prox-gradient step from it."""
    theta, x, total = 0.0, x0, 0.0
    for _ in range(steps):
        k = 2 * (1 + alpha * theta) / lipschitz
        a = (k + np.sqrt(k**2 + 4 * k * theta)) / 2
        v = prox(x0 - total, theta)
        y = (theta * x + a * v) / (theta + a)
        x = prox(y - gradient(y) / lipschitz, 1 / lipschitz)
        theta, total = theta + a, total + a * gradient(x)
        yield x, prox(x - gradient(x) / lipschitz, 1 / lipschitz)


C, J = linearize(X0)
NORM = np.linalg.norm(J, 2)


def first_step(h, subsolver, count):
    return trajectory(problem(h), pl.ProxLinear(T, subsolver, pl.InnerSteps(count)), 1)


def recover(w):
    return soft(X0 - T * J.T @ w, T * WEIGHT)


def dual_gradient(w):
    return J @ (X0 - recover(w)) - C


def test_algorithm_5_on_the_primal():
    def gradient(z):
        return J.T @ np.clip((C + J @ (z - X0)) / KAPPA, -1, 1)

    def prox(y, s):
        return soft((y + s * X0 / T) / (1 + s / T), WEIGHT * s / (1 + s / T))

    iterates = [x for x, _ in algorithm_5(gradient, prox, NORM**2 / KAPPA, 1 / T, X0, 200)]
    # After 20,000 steps the printed θ would have overflowed.
    for count in (1, 2, 3, 10, 200, 20_000):
        ours = first_step(pl.Huber(KAPPA), pl.Nesterov("primal", NORM), count)
        assert_allclose(ours.x[1], iterates[min(count, 200) - 1], atol=1e-12)


def test_algorithm_5_on_the_dual():
    def prox(w, s):
        return np.clip(w / (1 + s * KAPPA), -1, 1)

    w0 = np.clip(C / KAPPA, -1, 1)
    for count, (_, w) in enumerate(algorithm_5(dual_gradient, prox, T * NORM**2, KAPPA, w0, 8), 1):
        ours = first_step(pl.Huber(KAPPA), pl.Nesterov("dual", NORM), count)
        assert_allclose(ours.dual[1], w, atol=1e-12)
        assert_allclose(ours.x[1], recover(w), atol=1e-12)


def test_algorithm_13():
    subsolver, ell = pl.AuslenderTeboulle(NORM), T * NORM**2
    w = z = np.asarray(first_step(pl.L1Norm(), subsolver, 1).dual[0])
    a, v = 1.0, 0.0
    for count in range(1, 10):
        y = (1 - a) * w + a * z
        z = np.clip(z - dual_gradient(y) / (a * ell), -1, 1)
        w, v = (1 - a) * w + a * z, (1 - a) * v + a * recover(y)
        a = (np.sqrt(a**4 + 4 * a**2) - a**2) / 2
        ours = first_step(pl.L1Norm(), subsolver, count)
        assert_allclose(ours.x[1], v, atol=1e-12)
        assert_allclose(ours.dual[1], w, atol=1e-12)
