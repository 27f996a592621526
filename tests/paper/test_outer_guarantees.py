"""The guarantees of the outer methods, as corrected, on instances with known constants.

The nonconvex instance is `Σ |x_i² − b_i|` on a box, whose subproblems have a closed form. Each of
its bounds ends below what a method that stays put would give. The convex instance is one on which
the plain method breaks the accelerated bounds.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import proxlin_jax as pl
from benchmarks.problems.trajectory import trajectory

B, X0, BOUND = np.array([1.0, 4.0, 2.0, -0.5]), np.array([2.5, 0.3, -0.1, 1.5]), 2.5
L, BETA, MU, LEAST, N = 2.0, 2.0, 4.0, 0.5, 100
T, NORM, BOX = 1 / MU, 2 * BOUND, pl.Box(-BOUND, BOUND)
K = np.arange(1, N + 1)


def squares(x):
    return x**2 - B


def nonconvex(h=None):
    return pl.Problem(squares, X0, h or pl.L1Norm(), BOX)


def objective(x, kappa=0.0, c=None):
    c = np.abs(squares(x) if c is None else c)
    return np.sum(np.where(c < kappa, c**2 / (2 * kappa or 1), c - kappa / 2), -1)


def model(z, x):
    return objective(z, c=squares(x) + 2 * x * (z - x)) + np.sum((z - x) ** 2, -1) / (2 * T)


def s_map(x, t=T, kappa=0.0, tilt=0.0, box=(-BOUND, BOUND)):
    """Return `S_t(x)` for `g(x) = tilt·x` on a box."""
    w = np.clip((squares(x) - 2 * t * x * tilt) / (4 * t * x**2 + kappa + 1e-300), -1, 1)
    return np.clip(x - t * (2 * x * w + tilt), *box)


def gradient_norm(x, t=T, kappa=0.0, **g):
    return np.linalg.norm(x - s_map(x, t, kappa, **g), axis=-1) / t


def assert_rate(x, bound, t=T, kappa=0.0):
    squared = gradient_norm(np.asarray(x[:N]), t, kappa) ** 2
    assert np.all(np.minimum.accumulate(squared) <= bound)
    assert bound[-1] < squared[0]


def iterates(method, h=None):
    return np.asarray(trajectory(nonconvex(h), method, N).x)


def test_proposition_3_3():
    x = iterates(pl.ProxLinear(T))
    assert_rate(x, 2 * MU * (objective(X0) - LEAST) / K)
    assert np.all(-np.diff(objective(x)) >= T / 2 * gradient_norm(x[:-1]) ** 2 - 1e-12)


def test_the_constants_of_theorem_4_5():
    # With μt = 3 they are 4 / (7 (1 + √(3/4))) and 4 (1 + √3).
    bounds = pl.certificate(np.array([3.0, 4.0]), t=0.5, mu=6.0)
    lower, upper = 20 / (7 + 3.5 * 3**0.5), 20 + 20 * 3**0.5
    assert_allclose(jax.tree.leaves(bounds), [upper / 8, upper, lower, upper, 1 / 8])


@given(st.integers(0, 2**32 - 1))
def test_theorem_4_5(seed):
    rng = np.random.default_rng(seed)
    x, t = rng.uniform(-BOUND, BOUND, 4), 10 ** rng.uniform(-2, 1)
    gradient = pl.prox_gradient(squares, x, pl.L1Norm(), BOX, t=t)
    assert_allclose(gradient, (x - s_map(x, t)) / t, atol=1e-9)
    bounds = pl.certificate(gradient, t=t, mu=MU)
    nu = float(bounds.nu)

    def proximal(centre, b):
        return scipy.optimize.minimize_scalar(
            lambda z: abs(z**2 - b) + (z - centre) ** 2 / (2 * nu),
            bounds=(-BOUND, BOUND),
            options={"xatol": 1e-12},
        ).x

    distance = np.linalg.norm(list(map(proximal, x, B)) - x)
    assert bounds.envelope_gradient[0] <= distance / nu <= bounds.envelope_gradient[1]
    assert distance <= bounds.distance


@pytest.mark.parametrize("subsolver", [None, pl.Nesterov("dual"), pl.AuslenderTeboulle(NORM)])
def test_theorem_5_2(subsolver):
    x, errors = iterates(pl.ProxLinear(T, subsolver, pl.DualityGap())), 1 / K**2
    assert np.all(model(x[1:], x[:-1]) - model(s_map(x[:-1]), x[:-1]) <= errors)
    assert_rate(x, 2 * MU * (objective(X0) - LEAST + np.cumsum(errors)) / K)


def test_theorem_5_6():
    schedule = optax.exponential_decay(0.1, 1, 0.8)
    states = trajectory(nonconvex(), pl.ProxLinear(T, inner=pl.DualStationarity(schedule)), N)
    x, w, errors = np.asarray(states.x), np.asarray(states.dual[1:]), 0.1 * 0.8 ** (K - 1)
    assert_rate(x, 4 * MU * (objective(X0) - LEAST + 4 * L * np.cumsum(errors)) / K)
    # The least ζ for which w is a subgradient of h at ζ + c + J(x⁺ − x).
    y = squares(x[:-1]) + 2 * x[:-1] * np.diff(x, axis=0)
    zeta = np.where((np.abs(w) == 1) & (w * y > 0), 0, y)
    assert np.all(np.linalg.norm(zeta, axis=1)[:30] <= errors[:30])


@pytest.mark.parametrize("kappa", [0.05, 30.0])
def test_theorem_6_5(kappa):
    # With the wide Huber function `t L_f < 1`, where the printed count would be 0 or less.
    x = iterates(pl.ProxLinear(T, inner=pl.LinearRate()), pl.Huber(kappa))
    assert_rate(x, 4 * MU * objective(X0, kappa) / K, kappa=kappa)


@given(st.integers(0, 2**32 - 1))
def test_theorem_6_7(seed):
    rng = np.random.default_rng(seed)
    x, nu = rng.uniform(-BOUND, BOUND, 4), 10 ** rng.uniform(-3, 1)
    smoothed = pl.prox_gradient(squares, x, pl.MoreauEnvelope(pl.L1Norm(), nu), BOX, t=T)
    assert_allclose(smoothed, (x - s_map(x, T, nu)) / T, atol=1e-8)
    assert gradient_norm(x) <= np.linalg.norm(smoothed) + L * np.sqrt(nu / (2 * T))


@pytest.mark.parametrize(
    "options", [{"form": "dual"}, {"form": "primal"}, {"form": "dual", "continuation": True}]
)
@pytest.mark.slow(but=["options0"])
def test_smoothing_meets_its_target_on_the_original_problem(options):
    # The tilt holds each minimiser of the smoothed problem about ν away from the kink. So too
    # large a ν leaves a large prox-gradient, however well that problem is solved.
    tilt = np.array([1.8, 3.6, 2.5, 0.0])
    g, x0 = pl.Linear(tilt) + BOX, np.array([2.5, 2.5, 2.0, 1.5])
    for epsilon in (0.3, 0.1, 0.01):
        solution = pl.solve(
            squares, x0, pl.L1Norm(), g, method=pl.Smoothing(epsilon, BETA, **options)
        )
        x = np.asarray(solution.x)
        assert gradient_norm(x, tilt=tilt) <= solution.stationarity <= epsilon
        assert_allclose(solution.value, objective(x) + tilt @ x)


def with_budget(budget, beta):
    method = pl.FixedBudget(budget, beta, objective(X0) - LEAST, jacobian_norm=NORM)
    options = {"method": method, "rtol": 0.0, "max_steps": 200, "history": True}
    return pl.solve(squares, X0, pl.L1Norm(), BOX, **options)


@pytest.mark.filterwarnings("ignore::proxlin_jax.SolveWarning")
def test_fixed_budget_keeps_its_budget_and_its_rate():
    q = objective(X0) - LEAST
    assert with_budget(7, BETA).status == pl.Status.INVALID  # Appendix C needs at least 7.1.
    for budget in (8, 9, 37, 100, 1001, 5000):
        solution = with_budget(budget, BETA)
        outer = np.ceil((budget * np.sqrt(2 * BETA * q / L) / (4 * NORM)) ** (2 / 3)) - 1
        inner = np.floor(4 * NORM * np.sqrt(L * outer / (2 * BETA * q)))
        assert solution.counts.inner_steps == solution.steps * inner <= budget
        assert solution.steps == outer or solution.success
        assert gradient_norm(np.asarray(solution.x)) ** 2 <= 4 * MU * q / outer
    assert 4 * MU * q / outer < gradient_norm(X0) ** 2


def test_fixed_budget_divides_its_budget_by_a_safe_estimate_of_the_norm():
    # The inner count grows with the norm, which is `NORM` at the start.
    def inner_steps(norm):
        method = pl.FixedBudget(5000, BETA, 1.0, jacobian_norm=norm)
        return trajectory(nonconvex(), method, 1).counts.inner_steps[1]

    assert inner_steps(NORM) <= inner_steps(None) <= inner_steps(NORM * 2**0.5)


@pytest.mark.filterwarnings("ignore::proxlin_jax.SolveWarning")
def test_a_spent_budget_returns_the_iterate_with_the_least_prox_gradient():
    # This β is too small, so the steps overshoot and the prox-gradient rises and falls.
    beta = 0.4
    solution = with_budget(500, beta)
    assert solution.status == pl.Status.MAX_STEPS and solution.steps < 200
    # The last entries of the history describe the result instead of an iterate.
    values, bounds, _ = (np.asarray(record[: solution.steps - 1]) for record in solution.history)
    k = np.argmin(bounds)
    assert k != np.argmin(values)
    assert (solution.value, solution.stationarity) == (values[k], bounds[k])
    assert_allclose(solution.value, objective(np.asarray(solution.x)))
    assert gradient_norm(np.asarray(solution.x), 1 / (L * beta)) <= solution.stationarity


# A convex quadratic with slow directions, plus a kink: r = 0, x* = 0 and F* = 0.
CURVATURES, START, TILT = np.array([1.0, 0.1, 0.01]), np.array([0.2, -0.1, 1.0]), 0.05
CONVEX_L = CONVEX_MU = np.hypot(1, TILT)
RADIUS2, A = START @ START, 2 / (K + 1)
CUBIC = K * (K + 1) * (2 * K + 1)


def bowl(x):
    return jnp.sum(CURVATURES * x**2) / 2, x[0] - x[1]


def convex_run(method):
    """Return the values, and the least squared prox-gradient so far at the points `y_k`."""
    states = trajectory(pl.Problem(bowl, START, (pl.Linear(), pl.L1Norm(TILT))), method, N)
    return states.value[1:], np.minimum.accumulate(np.asarray(states.stationarity[1:]) ** 2), states


def test_the_plain_method_breaks_the_accelerated_bound():
    assert convex_run(pl.ProxLinear(0.5))[0][-1] > 2 * 2.0 * RADIUS2 / (N + 1) ** 2


@pytest.mark.parametrize("weights", ["simple", "fista"])
def test_theorem_8_5_when_convex(weights):
    mu = 2.0
    values, gradients, _ = convex_run(pl.Accelerated(mu, weights=weights))
    assert np.all(values <= 2 * mu * RADIUS2 / (K + 1) ** 2)
    assert np.all(gradients <= 24 * mu**3 / (mu - CONVEX_MU) * RADIUS2 / CUBIC)


def test_theorem_8_5_when_nonconvex():
    # The bound grows with the diameter of the domain, so the box just holds the start and x*.
    x0, best = np.array([0.8, 1.5, 1.1, 0.1]), np.sqrt(np.maximum(B, 0))
    box = np.minimum(x0, best), np.maximum(x0, best)
    mu, r, rho, diameter2 = 2 * MU, 2.0, 2.0, np.sum((x0 - best) ** 2)
    method = pl.Accelerated(mu, pl.Nesterov("dual", NORM), v0=2 * x0 - best)
    states = trajectory(pl.Problem(squares, x0, pl.L1Norm(), pl.Box(*box)), method, N)
    assert_allclose(states._memory.v[0], x0)  # `v0` is projected onto the box.
    y = A[:, None] * states._memory.v[:-1] + (1 - A[:, None]) * states.x[:-1]
    squared = gradient_norm(np.asarray(y), 1 / mu, box=box) ** 2
    bound = 24 * mu**2 / (mu - MU) * diameter2 * (mu + K * (r + rho / 2 * (K + 3))) / CUBIC
    assert np.all(np.minimum.accumulate(squared) <= bound)
    assert states.counts.inner_steps[-1] < 10_000  # No inner solve chases rounding errors.
    # A method that never moved would break the bound at its eighth step.
    assert bound[7] < gradient_norm(x0, 1 / mu, box=box) ** 2


def tight_errors(count):
    return 1e-3 / (count + 1.0) ** 5


@pytest.mark.slow
def test_theorem_8_8():
    mu, errors = 2.0, tight_errors(K - 1)
    values, gradients, _ = convex_run(pl.Accelerated(mu, inner=pl.DualStationarity(tight_errors)))
    noise = CONVEX_L * np.cumsum(errors / A**2)
    assert np.all(values <= (2 * mu * RADIUS2 + 16 * noise) / (K + 1) ** 2)
    assert np.all(gradients <= 48 * mu**2 / (mu - CONVEX_MU) * (mu * RADIUS2 + 12 * noise) / CUBIC)


@pytest.mark.slow
def test_theorem_8_9():
    mu, errors = 2.0, tight_errors(K - 1)
    method = pl.Accelerated(mu, pl.Nesterov("dual"), pl.DualityGap(tight_errors))
    values, gradients, _ = convex_run(method)
    roots, noise = np.cumsum(np.sqrt(errors / A)), np.cumsum(errors * (A + 2) / A**2)
    a_n = np.sqrt(2 / mu) * roots + np.sqrt(RADIUS2 + 2 / mu * (noise + roots**2))
    cross = a_n * np.sqrt(2 * mu) * roots
    assert np.all(values <= (2 * mu * RADIUS2 + 4 * noise + 4 * cross) / (K + 1) ** 2)
    total = mu * RADIUS2 / 2 + noise + np.cumsum(errors / A**2) + cross
    assert np.all(gradients <= 96 * mu**2 / (mu - CONVEX_MU) * total / CUBIC)


@pytest.mark.parametrize("t0", [0.5, 1000.0])
@pytest.mark.slow
def test_lemma_b_1_and_theorem_b_2(t0):
    values, gradients, states = convex_run(pl.Accelerated(t0=t0))
    first, most = 2 / t0, max(2 / t0, 4 * CONVEX_MU)
    assert np.all(values <= 2 * most * RADIUS2 / (K + 1) ** 2)
    assert np.all(gradients <= (most / first) * 48 * most * first * RADIUS2 / CUBIC)
    # Each trial evaluates `c` once, and so does each step's linearisation. As `t` never grows, the
    # lemma bounds the rejected trials of all steps together.
    rejected = states.counts.c[-1] - states.counts.c[0] - 2 * states.steps[-1]
    assert (rejected > 0) == (t0 > 1)
    assert rejected <= max(0, np.ceil(np.log2(t0 * CONVEX_MU)))


def test_lemma_b_1_holds_once_the_steps_are_rounding_errors():
    # The tilt keeps `c` away from 0 at the solution, so its rounding error enters the test.
    tilt = pl.Linear(np.array([0.9, 1.7, 1.3, 0.4]))
    states = trajectory(pl.Problem(squares, X0, pl.Huber(), tilt), pl.Accelerated(), 400)
    assert states.stationarity[-1] < 1e-12
    assert states.step_size[-1] >= 0.5 * 0.5 / MU  # α η / μ
