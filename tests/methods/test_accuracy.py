"""The default method against certified values and independent solvers."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import proxlin_jax as pl
from benchmarks.problems import classics, convex, nist, phase_retrieval, references

seeds = st.integers(0, 2**32 - 1)


def certified_order(name, b):
    """Swapping MGH17's two exponentials leaves its curve as it is. NIST lists the slower first.

    The path from its far start comes close to equal rates, and there rounding decides the order.
    """
    return np.array([0, 2, 1, 4, 3]) if name == "MGH17" and b[3] > b[4] else np.arange(len(b))


@pytest.mark.parametrize("part", range(3))
@pytest.mark.slow(but=["2"])
def test_nist_certified_values_and_deviations(part):
    digits = {}
    for name in nist.NAMES[9 * part : 9 * part + 9]:
        data = nist.load(name)

        def model(x, *b, residual=data.residual):
            return residual(b, x, 0)

        for k, start in enumerate(data.starts):
            usual, finest = (
                pl.curve_fit(model, *data.args, start, rtol=rtol) for rtol in (2.0**-26, 0.0)
            )
            digits[name, k] = [
                data.digits(f.x[certified_order(name, f.x)]) for f in (usual, finest)
            ]
            # This one's residuals are at the level of rounding.
            if name != "Lanczos1":
                stderr = usual.stderr[certified_order(name, usual.x)]
                assert_allclose(stderr, data.deviations, rtol=1e-4, err_msg=name)
    assert min(usual for usual, _ in digits.values()) >= 6, digits
    assert np.mean([finest for _, finest in digits.values()]) >= 10, digits


# The benchmarks run every model, and every pair below.
@pytest.mark.parametrize(
    ("name", "order"),
    [("Hahn1", 1), ("Lanczos3", 1), ("MGH09", 1), ("Bennett5", np.inf), ("Nelson", np.inf)],
)
@pytest.mark.slow
def test_nist_nonsmooth(name, order):
    data, h = nist.load(name), pl.L1Norm() if order == 1 else pl.LinfNorm()
    solution = pl.solve(data.residual, data.starts[1], h, args=data.args)
    assert references.improvement(lambda b: data.residual(b, *data.args), solution.x, order) < 1e-6


def test_the_reference_improves_a_poor_point():
    data = nist.load("MGH09")
    assert references.improvement(lambda b: data.residual(b, *data.args), data.certified, 1) > 1e-3


@pytest.mark.parametrize("name", ["CB2", "Mifflin", "Crescent", "Rosen-Suzuki", "Wong"])
@pytest.mark.slow
def test_minimax_converges_fast_off_a_vertex(name):
    c, start, least = classics.MINIMAX[name]
    solution = pl.solve(c, start, pl.Max())
    assert_allclose(solution.value, least, rtol=1e-7, atol=1e-12)
    assert solution.steps <= 15


@pytest.mark.parametrize(
    ("name", "most_steps"),
    [("Brown-Dennis", 20), ("Freudenstein-Roth", 20), ("Powell singular", 80), ("Watson", 20)],
)
@pytest.mark.slow
def test_large_residuals_and_singular_solutions(name, most_steps):
    c, start, least = classics.LEAST_SQUARES[name]
    solution = pl.solve(c, start, pl.SquaredL2())
    assert_allclose(2 * solution.value, least, rtol=1e-5, atol=1e-30)
    assert solution.steps <= most_steps


def check_pair(h, g, subsolver=None):
    args = convex.data(seed=0)
    h, g, method = convex.H[h], convex.G[g], pl.Adaptive(subsolver)
    x0 = np.zeros(convex.X_SHAPE)
    solution = pl.solve(convex.affine, x0, h.function, g.function, args=args, method=method)
    assert_allclose(solution.value, convex.optimum(h, g, *args), rtol=1e-6)


@pytest.mark.parametrize(
    ("h", "g"), [(list(convex.H)[(3 * k + 4) % len(convex.H)], g) for k, g in enumerate(convex.G)]
)
@pytest.mark.slow(but=["SquaredL2-none", "L1Norm-SquaredL2"])
def test_convex_pairs_match_cvxpy(h, g):
    check_pair(h, g)


@pytest.mark.slow
def test_a_smooth_coupled_g_does_not_hide_an_unbounded_objective():
    args, h, g = convex.data(seed=0), convex.H["Linear"], convex.G["envelope"]
    assert convex.optimum(h, g, *args) == -np.inf
    with pytest.warns(pl.SolveWarning, match="UNBOUNDED"):
        pl.solve(convex.affine, np.zeros(convex.X_SHAPE), h.function, g.function, args=args)


@pytest.mark.parametrize(
    ("h", "g", "subsolver"),
    [
        ("SquaredL2", "L1Norm in a box", pl.FastGradient()),
        ("Logistic", "L2Ball", pl.FastGradient()),
        ("Quantile", "Box", pl.FastGradient()),
        ("L2Norm", "NuclearNorm", pl.FastGradient()),
        ("Huber", "ElasticNet", pl.InteriorPoint()),
        ("LinfNorm", "L1Norm in a box", pl.InteriorPoint()),
        ("Max", "Box", pl.Newton()),
    ],
)
@pytest.mark.slow
def test_chosen_subsolvers_match_cvxpy(h, g, subsolver):
    check_pair(h, g, subsolver)


@pytest.mark.parametrize(("condition", "rotate"), [(1, False), (100, False), (100, True)])
@pytest.mark.slow(but=["False"])
def test_robust_phase_retrieval(condition, rotate):
    for seed in range(1 if rotate else 5):
        instance = phase_retrieval.make(condition=condition, seed=seed, rotate=rotate)
        solution = pl.solve(
            phase_retrieval.misfit, instance.start, pl.L1Norm(), args=(instance.a, instance.b)
        )
        assert instance.error(solution.x) < 1e-10
        # Only conditioning that no scaling removes should need the dense subsolver.
        assert (solution.counts.factorizations > 0) == rotate


def linear(x, a, b):
    return jnp.sum(a * x, axis=1) - b


@given(seeds)
@pytest.mark.slow
def test_bounded_least_squares_matches_scipy(seed):
    rng = np.random.default_rng(seed)
    units = 10 ** rng.uniform(-6, 6, 5)
    a, b, lower = rng.normal(size=(9, 5)), rng.normal(size=9), rng.uniform(-0.5, 0.2, 5)
    expected = scipy.optimize.lsq_linear(a, b, (lower, lower + 0.5), method="bvls", tol=1e-14).x
    g = pl.Box(lower / units, (lower + 0.5) / units)
    solution = pl.solve(linear, np.zeros(5), pl.SquaredL2(), g, args=(a * units, b))
    assert_allclose(solution.x * units, expected, atol=1e-9)


@given(seeds)
@pytest.mark.slow
def test_sparse_l1_fit_matches_linear_programming(seed):
    rng = np.random.default_rng(seed)
    a, b, weight = rng.normal(size=(9, 5)), rng.standard_cauchy(9), rng.uniform(0.1, 4)
    program = scipy.optimize.linprog(
        np.r_[np.full(10, weight), np.ones(18)], A_eq=np.c_[a, -a, np.eye(9), -np.eye(9)], b_eq=b
    )
    solution = pl.solve(linear, rng.normal(size=5), pl.L1Norm(), pl.L1Norm(weight), args=(a, b))
    assert_allclose(solution.value, program.fun, rtol=1e-10)
    assert np.array_equal(solution.x == 0, program.x[:5] == program.x[5:10])


def peak(x, units, gain, y):
    height, centre, width, base = x * units
    return gain * (height * jnp.exp(-(((np.linspace(-3, 3, 30) - centre) / width) ** 2)) + base - y)


@pytest.mark.filterwarnings("ignore:MAX_STEPS:proxlin_jax.SolveWarning")
@pytest.mark.parametrize("h", [pl.SquaredL2(), pl.L1Norm()])
@given(seeds)
@pytest.mark.slow
def test_steps_do_not_depend_on_units(h, seed):
    rng = np.random.default_rng(seed)
    y = peak(np.array([2, 0.3, 1, 0.5]), 1, 1, 0.1 * rng.normal(size=30))
    start, units = np.array([1, -0.3, 1.5, 0]), 2.0 ** rng.integers(-40, 40, 5)
    plain, scaled = (
        pl.solve(peak, start / u[:4], h, args=(u[:4], u[4], y), max_steps=2)
        for u in (units**0, units)
    )
    assert_allclose(scaled.x * units[:4], plain.x, rtol=1e-7)
