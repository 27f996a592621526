"""Statuses, errors and transformations of the paper's methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl
from benchmarks.problems.trajectory import trajectory

pytestmark = pytest.mark.filterwarnings("ignore::proxlin_jax.SolveWarning")

B = np.array([4.0, 9.0])


def roots(x, b):
    return x**2 - b


def solve(method, h=None, x0=(1.0, 1.0), b=B, g=None, **options):
    return pl.solve(roots, np.asarray(x0), h or pl.Huber(), g, args=(b,), method=method, **options)


@pytest.mark.parametrize(
    "make",
    [
        pl.ProxLinear,
        lambda t: pl.ProxLinear(t, pl.FastGradient(), pl.DualityGap()),
        lambda t: pl.ProxLinear(t, inner=pl.DualStationarity()),
        lambda t: pl.Accelerated(1 / t, inner=pl.LinearRate()),
        lambda t: pl.Accelerated(t0=100 * t),
        lambda t: pl.Adaptive(pl.Nesterov("dual", 100 * t)),
    ],
)
@pytest.mark.slow(but=["ProxLinear"])
def test_batches_of_data_and_of_constants(make):
    def one(t, b):
        return solve(make(t), b=b)

    batch = jax.jit(jax.vmap(one))(
        np.array([0.3, 0.1, -1, 0.3]), np.stack([B, B / 4, B, np.nan * B])
    )
    assert_array_equal(batch.status, [0, 0, pl.Status.INVALID, pl.Status.NONFINITE])
    assert_allclose(batch.x[:2], np.sqrt([B, B / 4]), rtol=1e-6)


@pytest.mark.parametrize("h", [pl.SquaredL2(), pl.L1Norm()])
def test_a_tiny_step_size_is_not_convergence(h):
    for t, status in ((1e-12, pl.Status.MAX_STEPS), (1e-30, pl.Status.STALLED)):
        assert solve(pl.ProxLinear(t), h, g=pl.L1Norm(0.1), max_steps=20).status == status
    first = solve(pl.ProxLinear(0.02), h, g=pl.L1Norm(0.1), rtol=0.0)
    assert first.success
    assert solve(pl.ProxLinear(0.02), h, first.x, g=pl.L1Norm(0.1), rtol=0.0).steps <= 5


def test_an_inexact_step_that_stays_at_the_origin_is_not_convergence():
    method = pl.ProxLinear(0.1, pl.Nesterov("dual"), pl.DualityGap(lambda k: 1e6))
    solution = pl.solve(
        lambda x: x - 3, 0.0, pl.L1Norm(), pl.L1Norm(0.9), method=method, max_steps=3
    )
    assert not solution.success


def test_atol_bounds_the_prox_gradient_of_the_result():
    solution = solve(pl.ProxLinear(0.01, inner=pl.DualStationarity()), rtol=0.0, atol=1e-3)
    gradient = pl.prox_gradient(roots, solution.x, pl.Huber(), t=0.01, args=(B,))
    assert 1e-4 < np.linalg.norm(gradient) <= solution.stationarity <= 1e-3


def line(x, a, b):
    return a * x - b


ONE_ITERATION = pl.DualityGap(lambda k: 1e6)


@pytest.mark.parametrize("scale", [1e-3, 1e3])
@pytest.mark.parametrize("b", [(1.0, 1.0, 1.0), (0.0, 0.0, 1.0)])
def test_an_inexact_step_bounds_the_prox_gradient_in_any_units(scale, b):
    # The inner solve stops far from the minimiser, which for squares has a closed form.
    a, b, t = scale * np.array([1.0, 0.1, 0.01]), np.array(b), 1e4 / scale**2
    problem = pl.Problem(line, np.zeros(3), pl.SquaredL2(), args=(a, b))
    states = trajectory(problem, pl.ProxLinear(t, pl.FastGradient(), ONE_ITERATION), 1)
    exact = np.linalg.norm(a * b / (a**2 + 1 / t)) / t
    assert 2 * np.linalg.norm(states.x[1]) / t < exact <= states.stationarity[1]


def test_smoothing_stalls_if_rounding_keeps_it_from_its_target():
    # The solution is 3e-11 from the start, where floats are 1.2e-10 apart.
    options = {"args": (1e6, 3e-11), "method": pl.Smoothing(1e-12, 1.0)}
    solution = pl.solve(lambda x, a, b: x - a - b, 1e6, pl.L1Norm(), **options)
    assert solution.status == pl.Status.STALLED


def half_square(x, centre=0.0):
    return (x - centre) ** 2 / 2


@pytest.mark.parametrize(("x0", "centre", "error"), [(1e6, 1.0, 2e-4), (1.0, 0.0, 1e-8)])
def test_rtol_from_a_distant_start_and_at_the_origin(x0, centre, error):
    # Each step halves the distance to the centre, and that distance is the prox-gradient.
    options = {"args": (centre,), "method": pl.ProxLinear(0.5), "rtol": 1e-4, "max_steps": 60}
    solution = pl.solve(half_square, x0, pl.Linear(), **options)
    assert solution.success and abs(solution.x - centre) <= error
    assert_allclose(solution.stationarity, abs(solution.x - centre))


def test_a_traced_negative_t_gives_a_prox_gradient_of_nan():
    gradient = jax.jit(lambda t: pl.prox_gradient(half_square, 3.0, pl.Linear(), t=t))
    assert gradient(0.5) == 3 and np.isnan(gradient(-0.5))


def test_a_failure_leaves_the_best_finite_point():
    # Each step multiplies `x` by −2.
    for max_steps, status in ((3, pl.Status.MAX_STEPS), (2000, pl.Status.NONFINITE)):
        method = pl.ProxLinear(3.0)
        solution = pl.solve(half_square, 1.0, pl.Linear(), method=method, max_steps=max_steps)
        assert (solution.status, solution.x, solution.value) == (status, 1, 0.5)
    # With the opposite sign, each step multiplies `x` by 4 and lowers the objective.
    solution = pl.solve(half_square, 1.0, pl.Linear(-1.0), method=method, max_steps=max_steps)
    assert solution.status == pl.Status.UNBOUNDED
    assert_allclose(solution.value, -(16.0 ** int(solution.steps)) / 2)


@pytest.mark.parametrize(
    "method",
    [
        pl.Accelerated(0.7, pl.Nesterov("dual", 9.0)),
        pl.Smoothing(0.1, 0.3, subsolver=pl.Nesterov("dual", 9.0)),
        pl.FixedBudget(10_000, 0.3, 1.0, jacobian_norm=9.0),
    ],
)
def test_the_best_point_may_be_neither_the_first_nor_the_last(method):
    # The constants are too small, so the steps overshoot.
    solution = pl.solve(
        lambda x: x**2 + 1, 3.0, pl.L1Norm(), method=method, max_steps=5, history=True
    )
    values = solution.history.value
    assert solution.status == pl.Status.MAX_STEPS
    assert solution.value == values.min() < min(values[0], values[-1])
    assert_allclose(solution.value, solution.x**2 + 1)


def test_float32_complex_pytrees():
    def c(x):
        return {"modulus": jnp.abs(x["z"]) ** 2 - 4, "phase": jnp.imag(x["z"])}

    with jax.numpy_dtype_promotion("standard"):
        method = pl.Accelerated(v0={"z": -1 + 1j})
        solution = pl.solve(c, {"z": np.complex64(1 + 1j)}, pl.L1Norm(), method=method)
    assert solution.success
    assert solution.x["z"].dtype == np.complex64
    assert_allclose(solution.x["z"], -2, atol=1e-3)


def test_counts_of_algorithm_4():
    method = pl.ProxLinear(0.1, pl.Nesterov("dual", 7.0), pl.DualStationarity())
    counts = solve(method, g=pl.Box(-3.5, 3.5), max_steps=1).counts
    # The paper's nine operations in each inner step, and the primal recovery.
    assert counts.jvp == counts.prox_g == 2 * counts.inner_steps + 1
    assert counts.prox_h == 3 * counts.inner_steps


@pytest.mark.slow
def test_a_given_jacobian_norm_is_in_the_users_units():
    # The default method scales the Jacobian's columns up to about 1, and must scale the bound too.
    method = pl.Adaptive(pl.Nesterov("primal", 0.02))
    solution = pl.solve(lambda x: roots(x / 1000, B), [1e3, 1e3], pl.Huber(), method=method)
    assert solution.success
    assert_allclose(solution.x, [2e3, 3e3], rtol=1e-6)


def test_estimated_jacobian_norm_is_safe():
    # The count of Algorithm 6 grows with the norm, so it reveals the estimate.
    def count(norm):
        method = pl.ProxLinear(10.0, pl.Nesterov("primal", norm), pl.LinearRate())
        x0 = np.linspace(1, 3, 200)
        return solve(method, x0=x0, b=np.zeros(200), max_steps=1).counts.inner_steps

    assert count(6.0) <= count(None) <= count(6.0 * 2**0.5)


@pytest.mark.parametrize(
    ("run", "error", "named"),
    [
        (pl.ProxLinear, ValueError, "`t`"),
        (lambda: pl.ProxLinear(0.0), ValueError, "`t`"),
        (lambda: pl.ProxLinear(1.0, inner=1e-3), TypeError, "`inner`"),
        (lambda: pl.Accelerated(-1.0), ValueError, "`mu`"),
        (lambda: pl.Accelerated(v0=[1.0, np.nan]), ValueError, "`v0`"),
        (lambda: solve(pl.Accelerated(v0=1.0)), ValueError, "`v0` must have the shape"),
        (lambda: pl.Accelerated(eta=1.0), ValueError, "`eta`"),
        (lambda: pl.Accelerated(weights="other"), ValueError, "`weights`"),
        (lambda: pl.DualityGap(0.1), TypeError, "`errors`"),
        (lambda: pl.Nesterov(jacobian_norm=-2), ValueError, "`jacobian_norm`"),
        (lambda: pl.Smoothing(0.1), ValueError, "`beta`"),
        (lambda: pl.FixedBudget(100, 2.0), ValueError, "`gap`"),
        # The least budget is 33.07.
        (lambda: pl.FixedBudget(33, 2, 1, lipschitz=1, jacobian_norm=9), ValueError, "`budget`"),
        (lambda: solve(pl.Smoothing(0.1, 2.0), pl.SquaredL2()), ValueError, "`lipschitz`"),
        (
            lambda: solve(pl.ProxLinear(1.0, inner=pl.LinearRate()), pl.L1Norm()),
            ValueError,
            "`smoothness`",
        ),
        (
            lambda: solve(pl.ProxLinear(1.0, pl.Newton(), pl.LinearRate())),
            ValueError,
            "`subsolver`",
        ),
        (
            lambda: solve(pl.ProxLinear(1.0, pl.Nesterov(), pl.DualStationarity())),
            ValueError,
            "dual",
        ),
        (lambda: solve(pl.ProxLinear(1.0, pl.Katyusha())), ValueError, "FiniteSum"),
        (lambda: pl.solve(pl.FiniteSum(roots), 1.0, pl.Huber(), args=(2.0,)), ValueError, "`args`"),
        (lambda: pl.certificate(1.0, t=1.0, mu=-1.0), ValueError, "`mu`"),
    ],
)
def test_missing_and_impossible_constants_are_named(run, error, named):
    with pytest.raises(error, match=named):
        run()
