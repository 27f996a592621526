"""Section 7: Prox-SVRG and Katyusha step by step, their rates, and one `h_i` for each `i`."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import proxlin_jax as pl
from benchmarks.problems.trajectory import trajectory
from tests.paper.listings import huber, huber_gradient, nth, soft

M, WEIGHT = 30, 0.01
RNG = np.random.default_rng(0)
A = RNG.normal(size=(M, 3)) * [1, 0.3, 0.05]
B = A @ [0.5, -1, 6] + 0.3 * RNG.normal(size=M)
X0, WIDTHS = np.array([0.4, 0.3, -0.2]), RNG.uniform(0.5, 2, M)


def component(x, a, b):
    return jnp.sinh(jnp.sum(a * x)) - b


# The first subproblem: (1/m) Σ f_i + p, with f_i(z) = Huber_i(C_i + J_i (z − X0)).
C, J = np.sinh(A @ X0) - B, np.cosh(A @ X0)[:, None] * A
ELL = np.sum(J**2, 1).max() / WIDTHS.min()
T = 100 / ELL


def gradient(z, indices=slice(None)):
    """Return the mean of `∇f_i(z)` over the indices."""
    w = huber_gradient(C + J @ (z - X0), WIDTHS)
    return (w[:, None] * J)[indices].mean(0)


def prox(y, s, t):
    return soft(y + s * X0 / t, WEIGHT * s) / (1 + s / t)


def lemma_6_6(t):
    return prox(X0 - gradient(X0) / ELL, 1 / ELL, t)


def draws(key, length, batch_size):
    """Yield the indices of each epoch, as the solver draws them from `key`."""
    while True:
        key, epoch = jax.random.split(key)
        keys = (jax.random.fold_in(epoch, k) for k in range(length // 512 + 1))
        yield np.concatenate([jax.random.randint(k, (512, batch_size), 0, M) for k in keys])[
            :length
        ]


def algorithm_7(t, key):
    eta, snapshot = 1 / (10 * ELL), lemma_6_6(t)
    for epoch in draws(key, int(np.ceil(100 * ELL * t)), 1):
        full, x, iterates = gradient(snapshot), snapshot, []
        for i in epoch:
            v = full + gradient(x, i) - gradient(snapshot, i)
            x = prox(x - eta * v, eta, t)
            iterates.append(x)
        snapshot = np.mean(iterates, 0)
        yield snapshot


def katyusha(t, key, batch_size):
    length = int(np.ceil(2 * M / batch_size))
    tau_1, tau_2 = min(np.sqrt(length / (3 * ELL * t)), 0.5), 0.5
    eta = 1 / (3 * tau_1 * ELL)
    y = z = snapshot = lemma_6_6(t)
    for epoch in draws(key, length, batch_size):
        full, iterates = gradient(snapshot), []
        for i in epoch:
            x = tau_1 * z + tau_2 * snapshot + (1 - tau_1 - tau_2) * y
            v = full + gradient(x, i) - gradient(snapshot, i)
            z, y = prox(z - eta * v, eta, t), prox(x - v / (3 * ELL), 1 / (3 * ELL), t)
            iterates.append(y)
        snapshot = np.average(iterates, 0, (1 + eta / t) ** np.arange(length))
        yield snapshot


@jax.jit
def first_step(method, key):
    problem = pl.Problem(
        pl.FiniteSum(component), X0, pl.Huber(WIDTHS), pl.L1Norm(WEIGHT), args=(A, B)
    )
    return method.step(problem, method.init(problem, key=key))


def after(subsolver, epochs, t=T, seed=1):
    return first_step(pl.ProxLinear(t, subsolver, pl.InnerSteps(epochs)), jax.random.key(seed))


def test_algorithm_7():
    t, length = 6.005 / ELL, 601
    for epochs in (1, 3):
        ours = after(pl.ProxSVRG(), epochs, t)
        assert_allclose(ours.x, nth(algorithm_7(t, jax.random.key(1)), epochs), atol=1e-12)
        assert ours.counts.samples == epochs * length


# τ₁ is capped at 1/2 for the lesser condition number, and far below it for the greater.
@pytest.mark.parametrize("condition", [10.0, 2000.0])
@pytest.mark.parametrize("batch_size", [1, 7])
def test_katyusha(condition, batch_size):
    t = condition / ELL
    for epochs in (1, 3):
        ours = after(pl.Katyusha(batch_size=batch_size), epochs, t)
        theirs = nth(katyusha(t, jax.random.key(1), batch_size), epochs)
        assert_allclose(ours.x, theirs, atol=1e-12)
        assert ours.counts.samples == epochs * batch_size * np.ceil(2 * M / batch_size)


def test_lemma_7_1():
    # The whole sum has the constants L / √m and β √m, so `t` is 1 / (L β) of one component.
    # For `Huber`, L is 1.
    for lipschitz in (None, 3.0):
        method = pl.FixedBudget(100, 5.0, 1.0, lipschitz=lipschitz, jacobian_norm=2.0)
        t = jax.jit(lambda method: first_step(method, None).step_size)(method)
        assert_allclose(t, 1 / (5.0 * (lipschitz or 1)))


@pytest.mark.slow
def test_algorithm_8_with_an_incremental_subsolver():
    # The subproblem for v_k is linearised at y_k, but centred on v_{k−1}. They differ from k = 3.
    mu, x, v, z = 1 / T, X0, X0, cp.Variable(3)
    problem = pl.Problem(
        pl.FiniteSum(component), X0, pl.Huber(WIDTHS), pl.L1Norm(WEIGHT), args=(A, B)
    )

    def s_map(y, a, v):
        linear = np.sinh(A @ y) - B + a * (np.cosh(A @ y)[:, None] * A) @ (z - v)
        loss = WIDTHS / (2 * M * a) @ cp.huber(linear / WIDTHS)
        cp.Problem(
            cp.Minimize(loss + WEIGHT * cp.norm1(z) + mu * a * cp.sum_squares(z - v) / 2)
        ).solve(solver=cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13)
        return z.value

    states = trajectory(problem, pl.Accelerated(mu, pl.ProxSVRG(), pl.InnerSteps(10)), 4)
    for k in range(1, 5):
        a = 2 / (k + 1)
        y = a * v + (1 - a) * x
        x, v = s_map(y, 1, y), s_map(y, a, v)
        assert_allclose(states.x[k], x, atol=1e-7)


@pytest.fixture(scope="module")
def error():
    """Return the function `F_T(z; X0) − min F_T(·; X0)`."""

    def value(z):
        loss = huber(C + J @ (z - X0), WIDTHS).mean()
        return loss + WEIGHT * np.abs(z).sum() + np.sum((z - X0) ** 2) / (2 * T)

    z = cp.Variable(3)
    loss = WIDTHS / (2 * M) @ cp.huber((C + J @ (z - X0)) / WIDTHS)
    cp.Problem(cp.Minimize(loss + WEIGHT * cp.norm1(z) + cp.sum_squares(z - X0) / (2 * T))).solve(
        solver=cp.CLARABEL, tol_gap_abs=1e-13, tol_gap_rel=1e-13
    )
    return lambda x: value(np.asarray(x)) - value(z.value)


def mean_errors(error, subsolver, counts):
    """Return the mean error after each count of epochs, as a share of the first."""
    errors = [[error(after(subsolver, s, seed=seed).x) for seed in range(8)] for s in counts]
    return np.mean(errors, 1) / error(lemma_6_6(T))


def test_theorem_7_3(error):
    s = [1, 3, 8]
    observed = mean_errors(error, pl.ProxSVRG(), s)
    assert np.all(observed <= 0.9 ** np.array(s))
    # Without variance reduction the error would level off.
    assert observed[-1] < 1e-10


@pytest.mark.parametrize("batch_size", [1, 7])
def test_theorem_7_4(error, batch_size):
    s, factor = [1, 5, 20, 50], min(1 + np.sqrt(2 * M / batch_size / (3 * ELL * T)), 1.5)
    observed = mean_errors(error, pl.Katyusha(batch_size=batch_size), s)
    assert np.all(observed <= 4 * factor ** -np.array(s) + 1e-12)


def svrg_plan(condition, m, batch_size=1):
    """Return Algorithm 6's count of epochs, and the components that one draws."""
    return max(1, np.ceil(10 * np.log(2 * condition))), batch_size * np.ceil(100 * condition)


def katyusha_plan(condition, m, batch_size=1):
    length = np.ceil(2 * m / batch_size)
    factor = max(3, 1 + np.sqrt(3 * condition / length))
    return max(1, np.ceil(factor * np.log(8 * condition))), batch_size * length


@pytest.mark.parametrize("batch_size", [1, 4])
def test_algorithm_6_runs_the_cheaper_scheme_for_its_count_of_epochs(batch_size):
    chosen, subsolver = set(), pl.Incremental(batch_size=batch_size)
    for condition in (*np.arange(0.005, 1, 0.02), 3.0, 100.0, 5000.0):
        plans = [plan(condition, M, batch_size) for plan in (svrg_plan, katyusha_plan)]
        # An epoch also computes the full gradient.
        chosen.add(k := np.argmin([epochs * (M + length) for epochs, length in plans]))
        epochs, length = plans[k]
        method = pl.ProxLinear(condition / ELL, subsolver, pl.LinearRate())
        counts = first_step(method, jax.random.key(1)).counts
        assert (counts.inner_steps, counts.samples) == (epochs, epochs * length)
    assert len(chosen) == 2
    x = [first_step(method, jax.random.key(seed)).x for seed in (1, 1, 2)]
    assert np.array_equal(x[0], x[1]) and not np.array_equal(x[0], x[2])


@pytest.mark.slow
def test_weighted_vector_components_through_smoothing():
    points = np.array([[0.0, 0], [4, 0], [0, 3], [4, 3], [9, 9]])
    weights, epsilon, beta = np.array([1.0, 1.5, 0.5, 0.7, 1.2]), 0.1, 0.1
    c, h = pl.FiniteSum(lambda x, p: x - p), pl.L2Norm(weights)
    median = pl.solve(c, np.ones(2), h, args=(points,))
    distances = np.linalg.norm(points - median.x, axis=1)
    assert_allclose(median.value, np.mean(weights * distances))
    assert_allclose(weights / distances @ (points - median.x), 0, atol=1e-6)

    smoothed = pl.solve(c, np.zeros(2), h, args=(points,), method=pl.Smoothing(epsilon, beta))
    lipschitz = np.sqrt(np.mean(weights**2))
    t, nu = 1 / (lipschitz * beta), epsilon**2 / (2 * lipschitz**3 * beta)
    x = np.asarray(smoothed.x)
    s_map = scipy.optimize.minimize(
        lambda z: np.mean(weights * np.linalg.norm(points - z, axis=1)) + (z - x) @ (z - x) / 2 / t,
        x,
    ).x
    assert_allclose(smoothed.step_size, t)
    assert np.linalg.norm(x - s_map) / t <= smoothed.stationarity <= epsilon
    # Each h_i is smoothed by this ν, and the bound on ‖∇c_i‖² is 2.
    assert smoothed.counts.inner_steps == smoothed.steps * katyusha_plan(2 * t / nu, 5)[0]


ROWS = np.array([0.5, 1.0, 2.0])


@pytest.mark.parametrize(
    ("shape", "h", "h_i"),
    [
        ((), pl.Huber(ROWS), lambda i: pl.Huber(ROWS[i])),
        ((), pl.Huber(ROWS.tolist()), lambda i: pl.Huber(ROWS[i])),
        ((), ROWS * pl.Logistic(), lambda i: ROWS[i] * pl.Logistic()),
        ((2,), pl.Huber(ROWS), lambda i: pl.Huber(ROWS[i])),
        ((2,), pl.Huber(ROWS[None, :2]), lambda i: pl.Huber(ROWS[:2])),
        # A parameter that fits one component is shared, even if it is as long as the sum.
        ((3,), pl.Huber(ROWS), lambda i: pl.Huber(ROWS)),
        ((3,), pl.Huber(ROWS[:, None]), lambda i: pl.Huber(ROWS[i])),
        ((3,), ROWS * pl.Huber(ROWS), lambda i: ROWS[i] * pl.Huber(ROWS)),
    ],
)
def test_which_parameters_belong_to_each_component(shape, h, h_i):
    y = np.random.default_rng(1).normal(size=(3, *shape))
    problem = pl.Problem(pl.FiniteSum(lambda x, y: x * y), 1.0, h, args=(y,))
    whole, components = problem.h, problem._composite().components

    @jax.jit
    def ours_and_theirs():
        value = sum(h_i(i)(y[i]) for i in range(3)) / 3
        prox = jnp.stack([h_i(i).prox(y[i], 0.2) for i in range(3)])
        each = [(components.h(i).value(jnp.ravel(y[i])), h_i(i)(y[i])) for i in range(3)]
        return [(whole(y), value), (whole.prox(y, 0.6), prox), *each]

    for ours, theirs in ours_and_theirs():
        assert_allclose(ours, theirs)


def test_a_parameter_of_the_wrong_length_is_named():
    with pytest.raises(ValueError, match="`kappa`"):
        pl.solve(pl.FiniteSum(component), X0, pl.Huber(WIDTHS[1:]), args=(A, B))
