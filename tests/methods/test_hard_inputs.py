"""Kinds of input on which solvers commonly fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl

pytestmark = pytest.mark.filterwarnings("ignore::proxlin_jax.SolveWarning")

# One loss for each dense subsolver.
losses = pytest.mark.parametrize(
    "h",
    [pl.SquaredL2(), pl.L1Norm(), pytest.param(pl.Huber(0.5), marks=pytest.mark.slow)],
    ids=lambda h: type(h).__name__,
)
T = np.arange(5.0)


def affine(x, a, b):
    return jnp.sum(a * x, axis=1) - b


def decay(x, t, y):
    return x[0] * jnp.exp(-x[1] * t) - y


def solved(*arguments, **options):
    solution = pl.solve(*arguments, **options)
    assert solution.success, solution
    return solution


def solve_affine(a, b, x0, h, g=None, dtype=float, **options):
    """Pad to 8 equations in 3 unknowns, so that most cases share one compiled solve."""
    (m, n), pad = np.shape(a), lambda v, *shape: np.pad(v, [(0, s) for s in shape]).astype(dtype)
    args = pad(a, 8 - m, 3 - n), pad(b, 8 - m)
    solution = solved(affine, pad(x0, 3 - n), h, g, args=args, **options)
    return solution.x[:n], solution


def box(lower, upper=np.inf):
    return pl.Box(*(np.resize(np.asarray(bound, float), 3) for bound in (lower, upper)))


@losses
class TestBounds:
    @pytest.mark.slow
    def test_start_on_a_bound(self, h):
        assert_allclose(solve_affine(np.eye(2), [1, 2], [0, 0], h, box(0))[0], [1, 2], rtol=1e-12)

    def test_answer_close_to_a_bound(self, h):
        assert_allclose(solve_affine([[1]], [1e-12], [3e-12], h, box(0))[0], 1e-12, rtol=1e-10)

    def test_clipping_the_free_step_goes_nowhere(self, h):
        x, _ = solve_affine([[10, 10], [1, 0]], [10, -1], [0, 2], h, box(0))
        assert x[0] == 0
        assert_allclose(x[1], 1, rtol=1e-10)

    def test_start_outside_is_projected(self, h):
        assert_allclose(
            solve_affine(np.eye(2), [1, 5], [-7, 9], h, box(0, 3))[0], [1, 3], rtol=1e-10
        )

    def test_equal_bounds(self, h):
        x, _ = solve_affine([[1, 1], [2, 2]], [3, 6], [0, 0], h, box([1, -9, -9], [1, 9, 9]))
        assert x[0] == 1
        assert_allclose(x[1], 2, rtol=1e-10)

    @pytest.mark.slow
    def test_c_is_never_evaluated_outside(self, h):
        seen = []

        def c(x):
            jax.debug.callback(seen.append, x)
            return x**1.5 - 0.001

        assert_allclose(solved(c, 4.0, h, pl.Box(0, 9)).x, 0.01, rtol=1e-10)
        solved(c, -3.0, h, pl.Box(1e-3, 9))
        jax.effects_barrier()
        assert 0 <= min(seen) <= max(seen) <= 9


@losses
class TestUnits:
    @pytest.mark.parametrize("start", [0, 1e-9, 1e-300, 1e30])
    @pytest.mark.slow
    def test_start_of_any_size(self, h, start):
        assert_allclose(solve_affine([[1]], [3], [start], h)[0], 3, rtol=1e-12)

    @pytest.mark.parametrize("size", [1e-100, 1e-9, 1e9, 1e100])
    @pytest.mark.slow
    def test_data_of_any_size(self, h, size):
        solution = solved(decay, np.array([2 * size, 2]), h, args=(T, size * np.exp(-T)))
        assert_allclose(solution.x, [size, 1], rtol=1e-10)

    def test_unknowns_in_different_units(self, h):
        a = np.stack([np.ones(4), 1e16 * T[:4]], 1)
        assert_allclose(solve_affine(a, T[:4] + 1, [0, 0], h)[0], [1, 1e-16], rtol=1e-10)

    def test_abscissa_with_a_large_offset(self, h):
        a = np.stack([np.ones(5), 1e9 + T], 1)
        assert_allclose(solve_affine(a, 2 * T + 1, [0, 0], h)[0], [1 - 2e9, 2], rtol=1e-5)

    def test_unknown_with_a_large_offset(self, h):
        def peak(x, t, y):
            return x[0] * jnp.exp(-((t - x[1]) ** 2)) - y

        t = 1e9 + np.linspace(-3, 3, 25)
        solution = solved(peak, [1, 1e9 + 0.7], h, args=(t, 2 * np.exp(-((t - 1e9) ** 2))))
        assert_allclose(solution.x, [2, 1e9], rtol=0, atol=1e-6)


@pytest.mark.parametrize("h", [pl.SquaredL2(), pl.L1Norm()], ids=["squares", "L1"])
@pytest.mark.parametrize("size", [1e-25, 1e-9, 1e20])
@pytest.mark.slow
def test_float32_data_of_any_size(h, size):
    args = np.float32(T), np.float32(size * np.exp(-T))
    assert_allclose(solved(decay, np.float32([2 * size, 2]), h, args=args).x, [size, 1], rtol=1e-5)


@losses
class TestDegenerate:
    @pytest.mark.slow
    def test_singular_jacobian_and_unused_unknown(self, h):
        _, solution = solve_affine([[1, 1]], [2], [0, 0], h, dtype=np.float32)
        assert_allclose(solution.x, [1, 1, 0], atol=1e-3)
        assert_allclose(solution.x.sum(), 2, rtol=1e-6)

    def test_collinear_columns(self, h):
        x, solution = solve_affine(np.stack([T**0, T, 2 * T], 1), 1 + T, [0, 0, 0], h)
        assert solution.value < 1e-13
        assert np.abs(x).max() < 2

    def test_start_at_the_answer(self, h):
        x, solution = solve_affine(np.eye(2), [1, 2], [1, 2], h)
        assert_array_equal(x, [1, 2])
        assert solution.steps <= 1
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution))

    @pytest.mark.slow
    def test_jacobian_vanishes_at_the_answer(self, h):
        def c(x, floor):
            return x**2 + floor

        for floor in (1.0, 0.0):
            assert abs(solved(c, 3.0, h, args=(floor,)).x) < 1e-7

    @pytest.mark.parametrize("power", [2, 3])
    def test_a_multiple_root_at_0_is_found_exactly(self, h, power):
        # Each step leaves 1 − 1 / power of `x`, and 0 is tried once 14 digits are gone.
        solution = solved(lambda x: x**power, np.array([3.0, -0.1]), h)
        assert_array_equal(solution.x, 0)
        assert solution.steps < 35 * power


def test_undetermined_parameters_with_a_residual():
    x, _ = solve_affine(np.stack([T[1:4]] * 2, 1), [2.1, 3.9, 6.1], [0, 0], pl.SquaredL2())
    assert_allclose(x, 28.2 / 28, rtol=1e-3)
    assert_allclose(x.sum(), 28.2 / 14, rtol=1e-12)


@pytest.mark.parametrize("outlier", [1e3, 1e15, 1e36])
def test_exact_fit_but_for_an_outlier(outlier):
    t = np.arange(1.0, 8)
    y = np.where(t == 4, outlier, t)
    x, solution = solve_affine(np.stack([t**0, t], 1), y, [5, -2], pl.L1Norm())
    assert_allclose(x, [0, 1], atol=1e-10)
    assert_allclose(solution.value, outlier - 4)
    y = np.where(T == 2, outlier, 2 * np.exp(-T / 2))
    assert_allclose(solved(decay, np.ones(2), pl.L1Norm(), args=(T, y)).x, [2, 0.5], rtol=1e-9)


def test_quantile_finishes_on_its_kink():
    solution = solved(lambda x: np.arange(1, 12) - x, 0, pl.Quantile(0.9))
    assert_allclose(solution.x, 10, rtol=1e-12)
    assert solution.steps <= 6


@losses
class TestNonFinite:
    def test_trial_step_gives_nan(self, h):
        assert_allclose(solved(jnp.log, 10.0, h).x, 1, rtol=1e-12)

    def test_at_the_start(self, h):
        solution = pl.solve(decay, np.ones(2), h, args=(T, np.where(T == 1, np.nan, T)))
        assert solution.status == pl.Status.NONFINITE
        assert solution.steps == 0
        assert_array_equal(solution.x, [1, 1])

    @pytest.mark.slow
    def test_one_bad_member_of_a_batch(self, h):
        def c(x):
            return x - 1

        batch = jax.vmap(lambda x0: pl.solve(c, x0, h))(jnp.array([0, np.inf, np.nan]))
        assert_array_equal(batch.status, [0, pl.Status.NONFINITE, pl.Status.NONFINITE])
        assert_array_equal(batch.steps[1:], 0)
        assert_allclose(batch.x[0], 1, rtol=1e-12)


def test_jacobian_that_is_nowhere_finite_near_the_start():
    solution = pl.solve(lambda x: jnp.sqrt(x - x) - 1, 0.0, pl.SquaredL2())
    assert solution.status == pl.Status.NONFINITE
    assert (solution.x, solution.steps) == (0, 0)


@losses
@pytest.mark.parametrize("rtol", [1e-30, 0.0])
@pytest.mark.slow
def test_tolerance_below_rounding(h, rtol):
    args = T, 2 * np.exp(-T / 2) + 0.1 * np.cos(3 * T)
    tight, usual = (solved(decay, np.ones(2), h, args=args, rtol=r) for r in (rtol, 1e-8))
    assert tight.steps <= usual.steps + 15
    assert tight.value <= usual.value * (1 + 1e-14)


@pytest.mark.parametrize(
    ("c", "h", "g"),
    [
        (lambda x: x, pl.Linear(), None),
        (lambda x: x, pl.Max(), pl.Box(upper=5)),
        (lambda x: -(x**2), pl.Linear(), pl.L1Norm(0.1)),
    ],
)
@pytest.mark.slow(but=["h0"])
def test_unbounded_below(c, h, g):
    solution = pl.solve(c, np.ones(2), h, g)
    assert solution.status == pl.Status.UNBOUNDED
    assert np.isfinite(solution.x).all()


def test_slow_descent_to_minus_infinity_is_no_success():
    assert not pl.solve(lambda x: -jnp.log(x), 1.0, pl.Linear()).success


@losses
def test_wrong_derivative_is_no_success(h):
    def c(x):
        return 2 * jax.lax.stop_gradient(x) - x - 3

    solution = pl.solve(c, 1.0, h)
    assert solution.status == pl.Status.STALLED
    assert_allclose(solution.x, 1)


def test_noisy_residual_at_a_zero_answer():
    solution = solved(lambda x: (jnp.exp(x * T) + 1e6) - (1e6 + 1), 0.5, pl.SquaredL2())
    assert abs(solution.x) < 1e-9


def test_long_first_step_does_not_end_on_a_plateau():
    def c(x, t, y):
        return x[0] * (1 - jnp.exp(-x[1] * t)) - y

    t = np.array([1.0, 2, 4, 6, 9])
    for size in (30, 300, 3000):
        solution = solved(c, np.ones(2), pl.SquaredL2(), args=(t, size * (1 - np.exp(-0.4 * t))))
        assert_allclose(solution.x, [size, 0.4], rtol=1e-9)


class TestTypes:
    @staticmethod
    def line(x, t, y):
        return x[0] * t + x[1] - y

    @pytest.mark.parametrize("wrap", [np.asarray, jnp.asarray, pd.Series, lambda a: a.tolist()])
    def test_integers_lists_and_pandas(self, wrap):
        args = wrap(np.float32(T)), wrap(np.int32(3 * T + 1))
        solution = solved(self.line, wrap(np.array([0, 0])), pl.SquaredL2(), args=args)
        assert_allclose(solution.x, [3, 1], rtol=1e-6)

    @losses
    @pytest.mark.slow(but=["SquaredL2"])
    def test_float32_while_x64_is_on(self, h):
        with jax.numpy_dtype_promotion("strict"):
            solution = solved(lambda x: x - 2, np.float32(0.5), h, pl.Box(0, 1))
        assert solution.x == 1
        assert solution.x.dtype == solution.value.dtype == solution.dual.dtype == np.float32

    @pytest.mark.slow
    def test_mixed_precision_uses_the_lower(self):
        args = T, 3 * T + 1.1
        assert solved(self.line, np.float32([0, 0]), pl.L1Norm(), args=args).x.dtype == np.float32
        rounded = solved(lambda x: jnp.float32(x) ** 2 - 2, 1.0, pl.SquaredL2())
        assert rounded.x.dtype == np.float64
        assert_allclose(rounded.x, 2**0.5, rtol=1e-6)

    @pytest.mark.slow
    def test_x64_off(self):
        with jax.enable_x64(False):
            solution = solved(decay, [1, 1], pl.L1Norm(), args=(np.arange(5.0), 2 * np.exp(-T / 2)))
        assert_allclose(solution.x, [2, 0.5], rtol=1e-5)

    @losses
    @pytest.mark.slow(but=["SquaredL2"])
    def test_complex_residual_and_unknown(self, h):
        assert_allclose(solved(lambda x: (1 + 1j) * x - (1 + 3j), 0.0, h).x, 2, rtol=1e-9)
        assert_allclose(solved(lambda z: z - (1 + 2j), 0j, h).x, 1 + 2j, rtol=1e-12)


class TestDerivativeModes:
    @staticmethod
    @jax.custom_vjp
    def square(x):
        return x**2

    square.__func__.defvjp(lambda x: (x**2, x), lambda x, w: (2 * x * w,))

    @pytest.mark.parametrize("subsolver", [None, pl.FastGradient()])
    def test_only_reverse(self, subsolver):
        method = pl.Adaptive(subsolver)
        solution = solved(lambda x: self.square(x) - 4, 1.0, pl.SquaredL2(), method=method)
        assert_allclose(solution.x, 2, rtol=1e-10)

    def test_only_forward(self):
        def c(x):
            body = lambda state: (state[0] + 1, state[1] * x)  # noqa: E731
            return jax.lax.while_loop(lambda s: s[0] < 2, body, (0, x))[1] - np.array([8, 27])

        assert_allclose(solved(c, np.ones(2), pl.L1Norm()).x, [2, 3], rtol=1e-10)
