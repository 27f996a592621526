"""Large structured problems: programs, redundant unknowns, losses on blocks, and covariances."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import proxlin_jax as pl
from benchmarks.problems import bundle_adjustment, sphere
from benchmarks.problems.control import PROBLEMS


def control(name, intervals, first=None, **options):
    p = PROBLEMS[name]
    first = np.array(p.first, float) if first is None else first
    return pl.minimize(**p.arguments(intervals) | options, args=(first,))


# IPOPT 3.14's optima and steps, at 50 intervals.
@pytest.mark.parametrize(
    ("name", "optimum", "steps", "sparse"),
    [
        ("pendulum", 1.62918, 12, False),
        ("obstacle", 11.5934, 16, True),
        ("rocket", -1.01282, 23, None),
    ],
)
@pytest.mark.slow(but=["obstacle"])
def test_control_takes_about_as_many_steps_as_ipopt(name, optimum, steps, sparse):
    result = control(name, 50, sparse=sparse)
    assert_allclose(result.value, optimum, rtol=1e-5)
    assert result.violation < 1e-9
    assert result.steps <= 1.5 * steps


@pytest.mark.slow
def test_control_in_float32():
    with jax.enable_x64(False):
        result = control("pendulum", 400)
    assert result.steps <= 20
    assert_allclose(result.value, 1.6212, rtol=3e-4)


@pytest.mark.slow
def test_control_under_vmap_and_grad():
    def outcome(first):
        result = control("oscillator", 40, first)
        return result.value + result.x[-30], result.success

    firsts = np.array([0.1, 1]) + 1e-4 * np.array([[0, 0], [1, 2], [-1, -2], [np.nan, 0]])
    (values, solved), slopes = jax.jit(jax.vmap(jax.value_and_grad(outcome, has_aux=True)))(firsts)
    assert solved.tolist() == [True, True, True, False]
    assert_allclose(slopes[0] @ np.array([1, 2]), (values[1] - values[2]) / 2e-4, rtol=1e-5)


@pytest.mark.slow
def test_program_with_too_small_a_pattern_is_no_success_even_to_a_loose_atol():
    def eq(x):
        return x[::2] + x[1::2] - 1 + 0.1 * jnp.roll(x[::2], 1)

    def f(x):
        return jnp.sum((x - jnp.arange(8)) ** 2)

    pattern = np.repeat(np.eye(4, dtype=bool), 2, axis=1)
    with pytest.warns(pl.SolveWarning, match="INVALID"):
        pl.minimize(f, np.zeros(8), eq=eq, sparse=pattern, atol=1e-2)


@pytest.mark.slow
def test_large_program_with_a_budget_leaves_a_saddle_and_knows_infeasibility():
    def solve(total):
        return pl.minimize(
            lambda x: jnp.sum((x**2 - 1) ** 2),
            np.zeros(120),
            ineq=lambda x: total - jnp.sum(x**2),
            eq=lambda x: x[::2] - x[1::2],
            bounds=(np.array([0.0] * 2 + [-5] * 118), 5),
        )

    result = solve(np.array(30.0))
    assert_allclose(np.abs(result.x), 0.5, rtol=1e-7)
    assert_allclose(result.ineq_multipliers, 1.5, rtol=1e-7)
    with pytest.warns(pl.SolveWarning):
        assert solve(np.array(-1.0)).status == pl.Status.INFEASIBLE


@pytest.mark.slow
def test_redundant_unknowns_stop_and_their_covariance_is_marked():
    start, graph = sphere.load(70)
    options = {"args": (graph,), "sparse": True}
    solution = pl.least_squares(sphere.residual, start, **options)
    assert solution.steps < 15

    def of(poses):
        return poses[7, 0], poses[7, 6], jnp.linalg.norm(poses[60, :3] - poses[7, :3])

    jacobian = jax.jit(jax.jacfwd(sphere.residual))(solution.x, graph).reshape(-1, start.size)
    assert np.abs(sphere.residual(solution.x, graph).ravel() @ jacobian).max() < 1e-5
    root = jax.grad(lambda x: of(x)[2])(solution.x).ravel() @ np.linalg.pinv(jacobian, 1e-9)
    variances = np.diagonal(pl.covariance(sphere.residual, solution, of=of, **options))
    assert_allclose(variances, [np.inf, np.inf, root @ root], rtol=1e-6)


@pytest.mark.slow
def test_bundle_adjustment_stops_by_itself_without_leaving_the_device():
    start, seen = bundle_adjustment.load(150)
    options = {"args": (seen,), "sparse": True}
    solve = jax.jit(lambda x: pl.least_squares(bundle_adjustment.residual, x, **options)).lower(
        start
    )
    assert "callback" not in solve.as_text()
    assert solve.compile()(start).success


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_covariance_and_its_derivative(dtype):
    def residual(x, t):
        return x["a"] * jnp.exp(-x["b"] * t) * 1e4

    def exact(t):
        jacobian = jnp.stack(jax.tree.leaves(jax.jacfwd(residual)(x, t)))
        return jnp.linalg.inv(jacobian @ jacobian.T)

    x, t = {"a": dtype(2e3), "b": dtype(0.5)}, np.linspace(0, 3, 9, dtype=dtype)
    ours = jax.jvp(lambda t: pl.covariance(residual, x, args=(t,)), (t,), (t,))
    assert_allclose(ours, jax.jvp(exact, (t,), (t,)), rtol=3e3 * np.finfo(dtype).eps, atol=1e-18)


RHO = {
    "huber": lambda z: np.where(z < 1, z, 2 * np.sqrt(z) - 1).sum() / 8,
    "cauchy": lambda z: np.log1p(z).sum() / 8,
    "l1": lambda z: np.sqrt(z).sum() / 2,
    "linf": lambda z: np.sqrt(z).max() / 2,
}


@pytest.mark.parametrize("loss", RHO)
@pytest.mark.slow(but=["huber"])
def test_loss_acts_on_norms(loss):
    points = np.random.default_rng(0).standard_t(3, (2, 12))
    solution = pl.least_squares(
        lambda x: x[:, None] - points, points[:, 0], loss=loss, f_scale=0.5, loss_axis=0
    )

    def cost(x):
        return RHO[loss](4 * np.sum((x[:, None] - points) ** 2, axis=0))

    assert_allclose(solution.value, cost(solution.x), rtol=1e-12)
    polished = scipy.optimize.minimize(cost, solution.x, method="Nelder-Mead", tol=1e-10)
    assert solution.value <= polished.fun + 1e-9


@pytest.mark.slow
def test_loss_on_norms_widens_a_given_pattern():
    def residual(x):
        return jnp.stack([x - 1, 2 * x[::-1] - jnp.arange(6)], axis=1)

    given = pl.sparsity(residual, np.zeros(6))
    options = {"loss": "soft_l1", "loss_axis": -1}
    sparse, dense = (
        pl.least_squares(residual, np.zeros(6), sparse=s, **options) for s in (given, False)
    )
    assert_allclose(sparse.x, dense.x, rtol=1e-6)
    with pytest.raises(ValueError, match=r"`loss_axis` is 2.*\(6, 2\)"):
        pl.least_squares(residual, np.zeros(6), loss_axis=2)


@pytest.mark.slow
def test_sparse_fit_of_sets_with_a_shared_rate(monkeypatch):
    def model(t, rate, heights, unused):
        return heights[:, None] * jnp.exp(-rate * t)

    rng, t = np.random.default_rng(0), np.linspace(0, 2, 6)
    y = model(t, 0.7, rng.uniform(1, 2, 30), 0) + rng.normal(0, 0.01, (30, 6))
    start = {"rate": 1, "heights": np.ones(30), "unused": 1}
    dense = pl.curve_fit(model, t, y, start)
    monkeypatch.setattr("proxlin_jax._core.routing.MOST_ENTRIES_FOR_DENSE_ERRORS", 0)
    sparse = pl.curve_fit(model, t, y, start, sparse=True)
    assert_allclose(sparse.x["heights"], dense.x["heights"], rtol=1e-8)
    assert_allclose(sparse.covariance, dense.covariance, rtol=1e-6)
