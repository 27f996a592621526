"""Iterates and inner counts against NumPy and CVXPY transcriptions of the paper's listings."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import proxlin_jax as pl
from benchmarks.problems.trajectory import trajectory
from tests.paper.listings import (
    NORM,
    WEIGHT,
    X0,
    Subproblem,
    huber_gradient,
    linearize,
    misfit,
    nth,
    problem,
    soft,
)

KAPPA, T, MU, STEPS = 0.5, 0.05, 30.0, 8
K = range(1, STEPS + 1)
C, _ = linearize(X0)
L = np.sqrt(C.size)  # The Lipschitz constant of both the L1 norm and the Huber function.
WIDTHS = np.linspace(KAPPA, 3, C.size)  # The narrowest sets the constants of Algorithm 5.
PRIMAL, DUAL = pl.Nesterov("primal", NORM), pl.Nesterov("dual", NORM)


def run(h, method):
    return trajectory(problem(h), method, STEPS)


def assert_step(states, k, x, count):
    """Check the iterate `x_k`, and the count of inner iterations that step `k` took."""
    assert states.counts.inner_steps[k] - states.counts.inner_steps[k - 1] == count
    assert_allclose(states.x[k], x, atol=1e-10)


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


def test_algorithm_2():
    x, states = X0, run(pl.Huber(KAPPA), pl.ProxLinear(T, PRIMAL, pl.DualityGap()))
    for k in K:
        x, count = Subproblem(KAPPA, x, T).by_gap(1 / k**2)
        assert_step(states, k, x, count)


def first_step(h, subsolver, count):
    return trajectory(problem(h), pl.ProxLinear(T, subsolver, pl.InnerSteps(count)), 1)


def test_algorithm_5_on_the_primal():
    # After 20,000 steps the printed θ would have overflowed.
    for count in (1, 2, 3, 10, 400, 20_000):
        x, _ = nth(Subproblem(WIDTHS, X0, T).primal_iterates(), min(count, 400))
        assert_allclose(first_step(pl.Huber(WIDTHS), PRIMAL, count).x[1], x, atol=1e-12)


def test_algorithm_5_on_the_dual():
    sub = Subproblem(WIDTHS, X0, T)
    for count, (_, w) in zip(K, sub.dual_iterates(huber_gradient(C, WIDTHS)), strict=False):
        ours = first_step(pl.Huber(WIDTHS), DUAL, count)
        assert_allclose(ours.dual[1], w, atol=1e-12)
        assert_allclose(ours.x[1], sub.recover(w), atol=1e-12)
        assert_allclose(ours.stationarity[1], sub.stationarity(sub.recover(w), w))
    # The iterates stay at the solution long after `1 / θ` would have underflowed.
    _, w = nth(sub.dual_iterates(w), 400)
    for count in range(2000, 8000, 50):
        assert_allclose(first_step(pl.Huber(WIDTHS), DUAL, count).dual[1], w, atol=1e-12)


# With the widest Huber function `t L_f < 1`, where the printed count would be 0 or less.
@pytest.mark.parametrize(("kappa", "t"), [(0.02, 0.01), (KAPPA, T), (5.0, T), (1e3, T)])
def test_algorithm_6(kappa, t):
    x, states = X0, run(pl.Huber(kappa), pl.ProxLinear(t, PRIMAL, pl.LinearRate()))
    for k in K:
        x, count = Subproblem(kappa, x, t).by_rate()
        assert_step(states, k, x, count)


@pytest.mark.parametrize(("epsilon", "beta"), [(0.5, 20.0), (1.5, 30.0)])
def test_smoothing_runs_algorithm_4(epsilon, beta):
    # The Moreau envelope of the L1 norm is the Huber function of width ν.
    nu, t = epsilon**2 / (2 * L**3 * beta), 1 / (L * beta)
    states = run(pl.L1Norm(), pl.Smoothing(epsilon, beta, subsolver=DUAL))
    x, w = X0, huber_gradient(C, nu)
    for k in K:
        x, w, count = Subproblem(nu, x, t).by_stationarity(1 / (L * k**2), w)
        assert_step(states, k, x, count)
        assert_allclose(states.dual[k], w, atol=1e-9)


def test_smoothing_runs_algorithm_6_and_halves_its_target():
    epsilon, beta = 1.0, 8.0
    method = pl.Smoothing(epsilon, beta, form="primal", subsolver=PRIMAL, continuation=True)
    states, t = trajectory(problem(pl.L1Norm()), method, 30), 1 / (L * beta)
    # The first ν is the size of `c`, as a geometric mean, over L.
    x, target = X0, L * np.sqrt(2 * beta * L * np.exp(np.log(np.abs(C)).mean()))
    for k in range(1, states.steps[-1] + 1):
        sub = Subproblem(target**2 / (2 * L**3 * beta), x, t)
        z, count = sub.by_rate()
        bound = sub.stationarity(z)
        assert_allclose(states.stationarity[k], bound + target / 2, rtol=1e-5)
        met, last = bound <= target / 2, target == epsilon
        x, target = (x, max(target / 2, epsilon)) if met else (z, target)
        assert_step(states, k, x, count)
    assert met and last and states.status[-1] == pl.Status.SUCCESS


def test_algorithm_8_with_fistas_weights():
    mu, a, x, v = 150.0, 1.0, X0, X0
    for ours in trajectory(problem(pl.L1Norm()), pl.Accelerated(mu, weights="fista"), 6).x[1:]:
        y = a * v + (1 - a) * x
        x, v = s_map(y, 1 / mu), s_map(y, 1 / (mu * a), a, v)
        a = (np.sqrt(a**4 + 4 * a**2) - a**2) / 2
        assert_allclose(ours, x, atol=1e-8)


def test_algorithm_9():
    def delta(steps):
        return 0.01 * 0.5**steps

    x, v = X0, np.array([0.5, 0.2, -1.0])
    rules = {"inner": pl.DualStationarity(), "v_inner": pl.DualStationarity(delta)}
    states = run(pl.Huber(KAPPA), pl.Accelerated(MU, DUAL, v0=v.tolist(), **rules))
    w_x = w_v = huber_gradient(C, KAPPA)
    for k in K:
        a = 2 / (k + 1)
        y = a * v + (1 - a) * x
        x, w_x, x_count = Subproblem(KAPPA, y, 1 / MU).by_stationarity(1 / (L * k**4), w_x)
        second = Subproblem(KAPPA, y, 1 / (MU * a), a, v)
        v, w_v, v_count = second.by_stationarity(delta(k - 1), w_v)
        assert_step(states, k, x, x_count + v_count)


def test_algorithm_10():
    x, v, states = X0, X0, run(pl.Huber(KAPPA), pl.Accelerated(MU, PRIMAL, pl.DualityGap()))
    for k in K:
        a = 2 / (k + 1)
        y = a * v + (1 - a) * x
        x, x_count = Subproblem(KAPPA, y, 1 / MU).by_gap(1 / k**4)
        v, v_count = Subproblem(KAPPA, y, 1 / (MU * a), a, v).by_gap(1 / k**4)
        assert_step(states, k, x, x_count + v_count)


def algorithm_11(eta, alpha, t, y):
    c, jacobian = linearize(y)
    for trials in itertools.count(1):
        x = s_map(y, alpha * t)
        upper_model = np.abs(c + jacobian @ (x - y)).sum() + np.sum((x - y) ** 2) / (2 * t)
        if np.abs(linearize(x)[0]).sum() <= upper_model:
            return 1 / (alpha * t), t, x, trials
        t *= eta


def test_algorithms_11_and_12():
    eta, alpha, t, x, v = 0.8, 0.3, 0.5, X0, X0
    states = run(pl.L1Norm(), pl.Accelerated(t0=t, eta=eta, alpha=alpha))
    for k in K:
        a = 2 / (k + 1)
        y = a * v + (1 - a) * x
        mu, t, x, trials = algorithm_11(eta, alpha, t, y)
        v = s_map(y, 1 / (mu * a), a, v)
        assert_allclose(states.step_size[k], 1 / mu)
        assert_allclose(states.x[k], x, atol=1e-8)
        # `c` is evaluated at y_k and at each trial point.
        assert states.counts.c[k] - states.counts.c[k - 1] == 1 + trials
    assert t < 0.5 * eta


def test_algorithm_13():
    # A Huber function this narrow is the L1 norm.
    subsolver, sub = pl.AuslenderTeboulle(NORM), Subproblem(1e-100, X0, T)
    w = z = np.asarray(first_step(pl.L1Norm(), subsolver, 1).dual[0])
    a, v, ell = 1.0, 0.0, T * NORM**2
    for count in range(1, 10):
        y = (1 - a) * w + a * z
        z = np.clip(z - sub.dual_gradient(y) / (a * ell), -1, 1)
        w, v = (1 - a) * w + a * z, (1 - a) * v + a * sub.recover(y)
        a = (np.sqrt(a**4 + 4 * a**2) - a**2) / 2
        ours = first_step(pl.L1Norm(), subsolver, count)
        assert_allclose(ours.x[1], v, atol=1e-12)
        # The dual's term from `h` is linear here, so its average is its value at `w`.
        assert_allclose(ours.stationarity[1], sub.stationarity(v, w))
        assert_allclose(ours.dual[1], w, atol=1e-12)
