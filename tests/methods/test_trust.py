"""The default method's verdicts: no success short of a solution, and no failure at one."""

import itertools

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import proxlin_jax as pl
from benchmarks.problems import classics, hock_schittkowski, isis
from benchmarks.problems.everyday import MODELS
from benchmarks.reliability import rough_starts

quiet = pytest.mark.filterwarnings("ignore::proxlin_jax.SolveWarning")
losses = pytest.mark.parametrize("loss", ["linear", "huber", "l1"])
K = np.arange(10.0)
ANCHORS = np.array([[0.0, 0], [10, 0], [0, 10], [10, 10]])


def line(x, a, b):
    return a * x + b


@losses
class TestUndefinedDerivativeAtTheStart:
    @pytest.mark.parametrize("start", ANCHORS)
    @pytest.mark.slow
    def test_ranges_from_an_anchor(self, loss, start):
        def ranges(p):
            return jnp.linalg.norm(p - ANCHORS, axis=1)

        seen = np.asarray(ranges(np.array([3, 4])))
        assert_allclose(pl.least_squares(lambda p: ranges(p) - seen, start, loss=loss).x, [3, 4])

    @pytest.mark.parametrize("sign", [1.0, -1.0])
    @pytest.mark.slow
    def test_root_from_its_bound(self, loss, sign):
        bounds = (0, np.inf) if sign > 0 else (-np.inf, 0)
        options = {"args": (sign * K,), "bounds": bounds, "loss": loss}
        solution = pl.least_squares(lambda d, x: jnp.sqrt(d * x) - (2 * K) ** 0.5, 0.0, **options)
        assert_allclose(solution.x, 2 * sign)


def test_undefined_derivative_under_jit_vmap_and_grad():
    def radius(distance):
        return pl.least_squares(lambda p: jnp.linalg.norm(p) - distance, np.zeros(2)).x

    lengths = jax.vmap(jax.value_and_grad(lambda d: jnp.linalg.norm(radius(d))))
    chex.assert_trees_all_close(jax.jit(lengths)(K[1:3]), (K[1:3], np.ones(2)), rtol=1e-6)


@pytest.mark.parametrize(
    ("loss", "origin"), [("linear", 0), ("huber", 0), ("l1", 0), ("linear", 1980), ("l1", 1980)]
)
def test_growth_from_a_start_far_too_steep(loss, origin):
    x = np.arange(41.0)
    # In years, a rate of 1 would overflow.
    start, truth = (1, 0.15 if origin else 1), (2 * np.exp(-0.1 * origin), 0.1)
    fit = pl.curve_fit(
        lambda x, a, b: a * jnp.exp(b * x), x + origin, 2 * np.exp(0.1 * x), start, loss=loss
    )
    assert_allclose(fit.x, truth, rtol=1e-7)


def rotated(grid, height, wide, narrow, angle):
    x, y = grid
    u, v = x * jnp.cos(angle) + y * jnp.sin(angle), y * jnp.cos(angle) - x * jnp.sin(angle)
    return height * jnp.exp(-((u / wide) ** 2 + (v / narrow) ** 2) / 2)


@losses
@settings(max_examples=8)
@given(st.floats(1.5, 3), st.sampled_from([0.3, 0.0, 1.2, -0.7]))
@pytest.mark.slow
def test_unknown_without_effect_at_the_start_does_not_leap(loss, width, angle):
    grid = np.mgrid[-5:6, -5:6].astype(float)
    fit = pl.curve_fit(
        rotated, grid, rotated(grid, 9, 3, 2, 0.5), [8, width, width, angle], loss=loss
    )
    assert fit.value < 1e-10
    assert abs(fit.x[3]) < 20


@pytest.mark.parametrize("start", [0.3, 0.0])
def test_unknown_whose_effect_is_only_rounding(start):
    def model(x, a, angle):
        return a * ((x * jnp.sin(angle + x)) ** 2 + (x * jnp.cos(angle + x)) ** 2)

    fit = pl.curve_fit(model, K, K**2 + np.cos(K), [2, start])
    assert_allclose(fit.x[0], 1 + K**2 @ np.cos(K) / np.sum(K**4))
    assert abs(fit.x[1]) < 1e3


@pytest.mark.parametrize("offset", [0.0, -1.0, 1000.0])
@pytest.mark.parametrize("start", [np.pi / 2, 1.5, 0.0, 1e-3])
def test_sine_ends_at_a_minimum_nearby(start, offset):
    result = pl.minimize(lambda x, offset: jnp.sin(x) + offset, start, args=(offset,))
    assert_allclose(np.sin(result.x), -1, rtol=1e-12)
    assert abs(result.x - start) < 3 * np.pi


@pytest.mark.parametrize("start", [(30.0, 30, 30), (12.0, 0, 0), (1.0, 0, 0), (100.0, 10, 1)])
@pytest.mark.slow
def test_saddle_on_the_boundary_is_left(start):
    result = pl.minimize(
        lambda x: -jnp.prod(x),
        list(start),
        ineq=lambda x: 12 - x @ np.array([1, 2, 2]),
        bounds=(0, np.inf),
    )
    assert_allclose(result.x, [4, 2, 2], rtol=1e-7)


@losses
@pytest.mark.parametrize(
    ("residual", "start"),
    [(lambda x: x[0] * x[1] - K[1:3] ** 0, [0, 0]), (lambda x: x**2 - 4, [0, 2])],
    ids=["saddle", "maximum"],
)
def test_fit_leaves_a_stationary_start_that_is_no_minimum(loss, residual, start):
    assert pl.least_squares(residual, start, loss=loss).value < 1e-12


def test_tied_components_come_apart():
    def two(t, a, b, c, d):
        return a * jnp.exp(-b * t) + c * jnp.exp(-d * t)

    assert pl.curve_fit(two, K, two(K, 3, 2, 1, 0.2), [1, 1, 1, 1]).value < 1e-20


@pytest.mark.parametrize(("dtype", "outlier"), [(float, 1e20), (float, 1e100), (np.float32, 1e9)])
@pytest.mark.slow
def test_huge_outlier_does_not_hide_the_rest(dtype, outlier):
    x, y, start = (np.asarray(a, dtype) for a in (K, np.where(K == 3, outlier, 2 * K + 1), [1, 1]))
    assert_allclose(
        pl.curve_fit(line, x, y, start, loss="soft_l1").x, [1.97867, 1.21204], rtol=1e-3
    )


@pytest.mark.parametrize("h", [pl.L2Norm(), pl.L1Norm(), pl.LinfNorm(), pl.Huber(), pl.SquaredL2()])
@pytest.mark.slow
def test_start_at_an_answer_that_is_exact_to_rounding(h):
    y = np.exp(np.log(0.3) - 0.7 * K)
    solution = pl.solve(lambda x: x[0] * jnp.exp(-x[1] * K) - y, [0.3, 0.7], h)
    assert_allclose(solution.x, [0.3, 0.7], rtol=1e-13)


@quiet
def test_kink_in_the_model_ends_promptly():
    y = [0, 0.1, 0, -0.4, 1, 2.1, 3]
    fit = pl.curve_fit(lambda x, c, a, b: a * jnp.maximum(x - c, 0) + b, K[:7], y, [2.5, 1, 0])
    assert fit.steps < 100
    assert_allclose(fit.x, [3, 1.04194, -0.06452], atol=1e-3)
    assert fit.success or (fit.status == pl.Status.STALLED and "kink" in pl.Status.STALLED.message)


@pytest.mark.parametrize(
    ("name", "optimum"),
    [("ODFITS", -2380.026774), ("DALLASS", -32393.2257), ("MGH10LS", 87.94585517)],
)
@pytest.mark.slow(but=["MGH10LS"])
def test_badly_scaled_programs(name, optimum):
    p = hock_schittkowski.load(name, optimum)
    result = pl.minimize(p.f, p.start, eq=p.eq, ineq=p.ineq, bounds=p.bounds)
    assert_allclose(result.value, optimum, rtol=1e-7)
    assert result.violation < 1e-8


@pytest.mark.slow
def test_peak_whose_best_rise_rate_is_infinite():
    p = isis.engin_x_peak()
    with pytest.warns(pl.SolveWarning, match=r"toward infinity: `p\[3\]` is [\d.]+\. "):
        fit = pl.curve_fit(p.model, p.x, p.y, p.start, sigma=p.sigma)
    assert abs(2 * fit.value - 54.39788) < 1e-3


@quiet
@pytest.mark.parametrize(
    ("loss", "dtype"), [("linear", "float64"), ("linear", "float32"), ("l1", "float64")]
)
@pytest.mark.slow(but=["linear-float64"])
def test_rough_starts_give_no_false_success_and_no_ascent(loss, dtype):
    successes = 0
    for name in ("Gaussian", "sine", "two decays", "step"):
        case = rough_starts.Case.of(MODELS[name], loss, 12, dtype)
        args, starts = (case.model.t.astype(dtype), case.y.astype(dtype)), case.starts.astype(dtype)
        fits = [pl.least_squares(case.model.residual, x, args=args, loss=loss) for x in starts]
        x, status = (np.array([getattr(fit, field) for fit in fits]) for field in ("x", "status"))
        assert rough_starts.faults(case, x, status, dtype) == ([], 0), name
        successes += np.sum(status == 0)
    assert successes > 40


@quiet
def test_subproblems_that_only_ever_give_nan_end_the_solve():
    # The curvature overflows as the iterates near the origin, where there is no derivative.
    def snail(x):
        radius = jnp.sqrt(x @ x)
        return radius**2 / (1 + radius**2) * (1 + radius * (1.5 - jnp.cos(jnp.arctan2(*x)) / 2))

    result = pl.minimize(snail, [1e-100, 1e-100])
    assert result.value < 1e-199
    assert result.counts.c < 10_000


@pytest.mark.parametrize("size", [1e-3, 1.0, 1e3, 1e6])
def test_objective_that_starts_at_zero_is_solved_to_full_accuracy(size):
    result = pl.minimize(lambda x, size: size * (jnp.exp(x) - 1 - 1.001 * x), 0.0, args=(size,))
    assert_allclose(result.x, np.log(1.001), rtol=1e-9)


@pytest.mark.slow
def test_a_steep_inactive_constraint_excuses_no_gradient():
    def solve(floor):
        return pl.minimize(lambda x: x, -1.0, ineq=lambda x: x**2 + 1, bounds=(floor, 0))

    assert_allclose(solve(-1e15).x, -1e15)
    with pytest.warns(pl.SolveWarning):
        assert not solve(-np.inf).success


@pytest.mark.slow
def test_constraints_that_are_absurdly_slack_do_not_hide_the_objective():
    def objective(x, _, unit, offset):
        return unit * (jnp.sum((x - 2) ** 2) - offset)

    def ineq(x, slack, *_):
        return jnp.stack([1 - x[0], slack + x[1], slack - x[1]])

    for args in itertools.product((1e20, 1e50, 1e100), (1e20, 1.0, 1e-40), (0.0, 8.0)):
        assert_allclose(pl.minimize(objective, [0, 0], ineq=ineq, args=args).x, [1, 2])


@pytest.mark.parametrize(
    "h",
    [(pl.L1Norm(), pl.Hinge()), (pl.Huber(), pl.MoreauEnvelope(pl.Hinge()))],
    ids=["kinked", "smooth"],
)
@pytest.mark.slow
def test_a_steep_inactive_row_does_not_pin_a_fit_to_its_start(h):
    def c(x, slope):
        return line(K, *x) - np.cos(K) - 3, slope * (x.sum(keepdims=True) - 1e3)

    gentle = pl.solve(c, [0.0, 0.0], h, args=(1.0,))
    for start, slope in itertools.product((0.0, 1.0), (1e12, 1e16, 1e30, 1e100)):
        steep = pl.solve(c, [start, start], h, args=(slope,))
        assert steep.success
        assert_allclose(steep.value, gentle.value, rtol=1e-9)


@pytest.mark.slow
def test_a_steep_inactive_piece_of_a_maximum_excuses_no_gradient():
    with pytest.warns(pl.SolveWarning):
        assert not pl.solve(lambda x: jnp.stack([x, -(x**2) - 9]), -1.0, pl.Max()).success


@pytest.mark.parametrize(
    ("h", "method"),
    [(pl.Max(), None), (pl.Hinge(), None), (pl.Max(), pl.ProxLinear(0.03))],
    ids=["Max", "Hinge", "paper"],
)
@pytest.mark.slow
def test_masked_entries_do_not_hide_the_rest(h, method):
    def c(x, mask):
        return jnp.append(classics.MINIMAX["CB2"][0](x), jnp.full(6, mask))

    plain, *masked = (
        pl.solve(c, [1.0, 1.0], h, args=(mask,), method=method) for mask in (-1.0, -1e20, -1e100)
    )
    assert_allclose([solution.value for solution in masked], plain.value, rtol=1e-9)


@pytest.mark.parametrize("start", [(1, 1), (0, 0), (-5, 3), (1e3, 1e-3)])
def test_a_float32_line_through_timestamps(start):
    t = 1.7e9 + np.linspace(0, 2_592_000, 1000)
    y = 20 + 3 * (t - t[0]) / 2_592_000 + 0.1 * np.sin(np.arange(1000) ** 2.0)
    fit = pl.curve_fit(line, *map(np.float32, (t, y, start[::-1])))
    assert_allclose([fit.x[0], fit.chi_square], [1.15687e-6, 5.0215], rtol=1e-4)


@pytest.mark.slow
def test_unknowns_that_vanish_at_different_rates_end_at_zero():
    def spiral(x):
        r = jnp.hypot(*x)
        return (x - r * jnp.stack([jnp.cos(r), jnp.sin(r)])) ** 2 + r**2 / 200

    solution = pl.solve(spiral, [1.41831, -4.79462], pl.Max())
    assert solution.success
    assert solution.value < 1e-30


@quiet
@pytest.mark.parametrize(
    "h",
    [pl.SquaredL2(), pl.L1Norm(), pl.Huber(0.3), (pl.L1Norm(), pl.Hinge())],
    ids=["squares", "L1", "Huber", "hinge"],
)
@pytest.mark.slow(but=["squares"])
def test_a_very_steep_entry_hides_no_descent_along_its_level_set(h):
    def c(x, slope):
        return line(K, *x) - np.cos(K) - 3, slope * (x.sum(keepdims=True) - 1)

    least = pl.solve(c, [0.0, 0.0], h, args=(1e6,)).value
    for start, slope in itertools.product(([0.0, 0.0], [3.0, -2.0]), (1e11, 1e12, 1e13, 1e14)):
        solution = pl.solve(c, start, h, args=(slope,))
        assert not solution.success or solution.value < 1.01 * least


@pytest.mark.slow
def test_equations_that_hold_to_rounding_succeed_beside_active_bounds():
    """The bounds' multipliers are then rounding errors too."""
    p = hock_schittkowski.load("AIRCRFTA", np.nan)
    solution = pl.least_squares(p.eq, p.start, bounds=p.bounds)
    assert solution.success
    assert np.abs(p.eq(solution.x)).max() < 1e-14


@pytest.mark.slow
def test_a_program_whose_gradients_all_vanish_on_its_bounds_succeeds():
    p = hock_schittkowski.load("MATRIX2", np.nan)
    minimum = pl.minimize(p.f, p.start, eq=p.eq, ineq=p.ineq, bounds=p.bounds)
    assert minimum.success
    assert_allclose(minimum.x, 0, atol=1e-8)
