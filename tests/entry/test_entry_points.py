"""`least_squares`, `curve_fit` and `minimize`, against SciPy, statsmodels and certified values."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl
from benchmarks.problems import hock_schittkowski

quiet = pytest.mark.filterwarnings("ignore::proxlin_jax.SolveWarning")
T = np.linspace(0, 3, 14)
CLEAN = 2 * np.exp(-0.7 * T) + 0.05 * np.cos(9 * T)
Y = CLEAN + 2.0 * (np.arange(14) % 6 == 2)


def decay(t, a, b):
    return a * jnp.exp(-b * t)


def residual(x, y):
    return decay(T, *x) - y


@pytest.mark.parametrize("loss", ["linear", "huber", "soft_l1", "cauchy", "arctan"])
@pytest.mark.slow
def test_cost_matches_scipy(loss):
    options = {"args": (Y,), "loss": loss, "f_scale": 0.2, "bounds": (0, [5, 0.65])}
    expected = scipy.optimize.least_squares(residual, [1.5, 0.5], ftol=1e-15, xtol=1e-15, **options)
    solution = pl.least_squares(residual, [1.5, 0.5], **options)
    assert_allclose(solution.value, expected.cost, rtol=1e-9)
    assert_allclose(solution.x, expected.x, rtol=1e-5)


@pytest.mark.parametrize(("loss", "x", "value"), [("l1", 2, 8), ("linf", 5, 4)])
@pytest.mark.slow
def test_l1_and_linf(loss, x, value):
    solution = pl.least_squares(lambda x: x - np.array([1, 2, 9]), 0, loss=loss)
    assert_allclose([solution.x, solution.value], [x, value])


@pytest.mark.slow
def test_quantile_regression_matches_statsmodels():
    engel = sm.datasets.engel.load_pandas().data

    def excess(x, income, food):
        return food - x[0] - x[1] * income

    for q in (0.1, 0.5, 0.9):
        expected = sm.QuantReg(engel.foodexp, sm.add_constant(engel.income)).fit(q, p_tol=1e-9)
        ours = pl.solve(excess, [0, 0], pl.Quantile(q), args=(engel.income, engel.foodexp))
        assert_allclose(ours.x, expected.params, rtol=1e-5)


@pytest.mark.parametrize(
    "sigma", [0.1 + T / 10, 0.01 * 0.5 ** np.abs(T[:, None] - T)], ids=["vector", "matrix"]
)
@pytest.mark.slow(but=["vector"])
def test_sigma_and_missing_points_match_scipy(sigma):
    t, y = np.stack([T, T]), np.stack([CLEAN, CLEAN])
    t[1, 0] = y[1, 5] = np.nan
    fit = functools.partial(pl.curve_fit, decay, p0=(1, 1), sigma=sigma, nan_policy="omit")
    fits = jax.vmap(lambda t, y, exact: fit(t, y, absolute_sigma=exact))(
        t, y, np.array([True, False])
    )
    for k in range(2):
        keep = np.isfinite(t[k] + y[k])
        part = sigma[np.ix_(*[keep] * sigma.ndim)]
        x, covariance = scipy.optimize.curve_fit(
            decay, T[keep], CLEAN[keep], (1, 1), part, k == 0, method="trf", jac="cs", ftol=1e-15
        )
        assert_allclose(fits.x[k], x, rtol=1e-5)
        assert_allclose(fits.covariance[k], covariance, rtol=1e-4)


def test_results_meet_scipys_habits():
    fit = pl.curve_fit(decay, T, Y, [1, 1])
    x, covariance = fit
    assert x is fit.x
    assert covariance is fit.covariance
    with pytest.raises(AttributeError, match="Use `value`"):
        _ = fit.cost


@pytest.mark.parametrize("t", [1.7e9 + T, 1e-60 * T])
def test_data_that_float32_would_spoil_gets_a_warning(t):
    with jax.enable_x64(False), pytest.warns(UserWarning, match="jax_enable_x64"):
        pl.curve_fit(jnp.multiply, t, Y, [1])


@pytest.mark.slow
def test_undetermined_and_fixed_parameters():
    def model(t, a, b, c, d):
        return (a + b) * t + c + d * t**2

    t, y = np.array([1.0, 2, 3]), np.array([2.1, 3.9, 6.1])
    bounds = [-9, -9, 0, -9], [9, 9, 0, 9]
    fit = pl.curve_fit(model, t, y, [1, 1, 0, 0], bounds=bounds)
    x, covariance = scipy.optimize.curve_fit(lambda t, a, d: model(t, a, 0, 0, d), t, y)
    assert_allclose(fit.x[0] + fit.x[1], x[0], rtol=1e-6)
    assert_allclose(fit.stderr, [np.inf, np.inf, 0, covariance[1, 1] ** 0.5], rtol=1e-5)
    assert "stderr" in repr(fit)


@pytest.mark.parametrize("loss", ["huber", "l1"])
@pytest.mark.slow
def test_robust_errors_match_the_scatter_of_repeated_fits(loss):
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 60)
    ys = decay(t, 2, 0.7) + 0.05 * rng.normal(size=(400, 60)) * rng.choice(
        [1, 30], (400, 60), p=[0.9, 0.1]
    )
    fits = jax.vmap(lambda y: pl.curve_fit(decay, t, y, [1, 1], loss=loss, f_scale=0.07))(ys)
    assert fits.success.all()
    assert_allclose(np.median(fits.stderr, 0), np.std(fits.x, 0), rtol=0.15)


@quiet
def test_nan_data_fails_unless_omitted():
    fit = pl.curve_fit(decay, T, np.where(T == 0, np.nan, Y), [1, 1])
    assert fit.status == pl.Status.NONFINITE
    assert np.isnan(fit.stderr).all()


# An equation, a point without multipliers, a penalty that starts too weak, and a Python loop.
@pytest.mark.parametrize("name", ["HS6", "HS13", "HS24", "HS105"])
@pytest.mark.slow(but=["HS6"])
def test_hock_schittkowski(name):
    p = hock_schittkowski.load(name, hock_schittkowski.optima()[name])
    result = pl.minimize(p.f, p.start, eq=p.eq, ineq=p.ineq, bounds=p.bounds)
    assert p.is_solved(result.x)
    assert result.violation < 1e-9
    assert result.steps < 100


def test_a_far_minimum_is_not_taken_for_a_runaway():
    result = pl.minimize(lambda x: -x, 1.0, ineq=lambda x: 1e15 - x)
    assert_allclose(result.x, 1e15)


@pytest.mark.slow
def test_a_point_held_by_an_obstacle_is_freed():
    # With equal weights, the violation has a local minimum where the straight line meets the disc.
    def outside(x):
        return jnp.hypot(x[0] - 3, x[1] - 0.3) - 1

    result = pl.minimize(lambda x: x @ x, [0, 0], eq=lambda x: x - np.array([10, 0]), ineq=outside)
    assert_allclose(result.x, [10, 0], atol=1e-9)


@pytest.mark.slow
def test_batch_with_feasible_infeasible_and_unbounded_members():
    def one(curvature, upper):
        def f(x, curvature):
            return curvature * x**2

        return pl.minimize(
            f,
            0.0,
            args=(curvature,),
            ineq=lambda x: {"low": x - 2, "high": upper - x * (upper < 9)},
        )

    batch = jax.vmap(one)(np.array([1e6, 1, -1]), np.array([5.0, 1, 10]))
    assert_array_equal(batch.status, [0, pl.Status.INFEASIBLE, pl.Status.UNBOUNDED])
    assert_allclose([batch.x[0], batch.value[0], batch.ineq_multipliers["low"][0]], [2, 4e6, 4e6])
    assert 0.5 <= batch.violation[1] <= 1 + 1e-9


@pytest.mark.slow
def test_cone_constraint_by_distance():
    def c(x):
        return x[0] + x[1], jnp.stack([1 - x[0] ** 2, x[1]])

    solution = pl.solve(c, [0, 0], (pl.Linear(), 10 * pl.Distance(pl.SecondOrderCone())))
    assert_allclose(solution.x, [-0.5, -0.75], rtol=1e-7)


@pytest.mark.parametrize(
    ("call", "error", "named"),
    [
        (lambda: pl.least_squares(jnp.sin, 1.0, jac="2-point"), TypeError, "`jac`.*JAX"),
        (lambda: pl.least_squares(jnp.sin, 1.0, ftol=1e-3), TypeError, "Use `rtol`"),
        (lambda: pl.least_squares(jnp.sin, 1.0, method="trf"), TypeError, "`method`"),
        (lambda: pl.least_squares(jnp.sin, 1.0, loss="welsch"), ValueError, "`loss`"),
        (lambda: pl.least_squares(jnp.sin, 1.0, f_scale=0), ValueError, "`f_scale`"),
        (lambda: pl.least_squares(jnp.sin, 1.0, bounds=(2, 1)), ValueError, "`bounds`"),
        (lambda: pl.curve_fit(decay, T, Y, [1, 1], maxfev=9), TypeError, "`max_steps`"),
        (lambda: pl.curve_fit(decay, T, Y, [1, 1], sigma=-T), ValueError, "`sigma`"),
        (lambda: pl.curve_fit(decay, T, Y, [1, 1], sigma=[1, 2]), ValueError, "`sigma`"),
        (lambda: pl.curve_fit(decay, T, Y[1:], [1, 1]), ValueError, "model"),
        (lambda: pl.curve_fit(lambda t, *p: decay(t, *p), T, Y), TypeError, "`p0`"),
        (lambda: pl.curve_fit(decay, [], [], [1, 1]), ValueError, "`ydata`"),
        (lambda: pl.least_squares(jnp.sin, 1.0, constraints=[]), TypeError, "`minimize`"),
        (lambda: pl.minimize(jnp.sum, np.ones(3), bounds=[(0, 1)] * 3), ValueError, "`bounds`"),
        (lambda: pl.minimize(jnp.sum, 1.0, ineq=[jnp.sin]), TypeError, "one function"),
        (lambda: pl.minimize(jnp.sin, np.ones(3)), ValueError, "`f`"),
    ],
)
def test_errors_say_what_to_use(call, error, named):
    with pytest.raises(error, match=named):
        call()
