"""Values and proximal maps, against CVXPY and against the properties that define them."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl
from benchmarks.problems import convex

BUILTIN = {name: twin for name, twin in convex.G.items() if name != "none" and "own" not in name}
catalogue = pytest.mark.parametrize("twin", BUILTIN.values(), ids=BUILTIN)
matrices = arrays(float, (3, 3), elements=st.floats(-30, 30).map(lambda v: round(v, 6)))
ON_MODULI = [
    pl.L1Norm(0.7),
    pl.L2Norm(np.array([1, 2, 0.5])),
    pl.LinfNorm(),
    pl.SquaredL2(),
    pl.ElasticNet(),
    pl.GroupL2(),
    pl.Huber(0.8),
    pl.Quantile(0.3),
    pl.Hinge(),
    pl.Logistic(),
    pl.L1Ball(1.5),
    pl.L2Ball(1.5),
]


@jax.jit
def prox_and_value(f, y, t):
    p = f.prox(y, t)
    return p, f(p)


@catalogue
def test_prox_and_value_match_cvxpy(twin):
    y, t = np.random.default_rng(1).normal(size=(3, 3)), 0.6
    p = cp.Variable((3, 3))
    value, constraints = twin.form(p)
    problem = cp.Problem(cp.Minimize(value + cp.sum_squares(p - y) / (2 * t)), constraints)
    least = problem.solve(solver=cp.CLARABEL, canon_backend=cp.SCIPY_CANON_BACKEND)
    ours, our_value = prox_and_value(twin.function, y, t)
    assert_allclose(ours, p.value, atol=2e-4)
    assert_allclose(our_value + np.sum((ours - y) ** 2) / (2 * t), least, rtol=1e-6, atol=1e-7)


@catalogue
@given(y=matrices, other=matrices, t=st.floats(1e-3, 1e3))
def test_prox_gives_a_subgradient(twin, y, other, t):
    (p, f_p), (q, f_q) = (prox_and_value(twin.function, point, t) for point in (y, other))
    assert np.isfinite(f_p)
    slack = 1e-9 * (1 + abs(f_p) + abs(f_q))
    assert f_q >= f_p + np.sum((y - p) / t * (q - p)) - slack - 1e-11 / t


@catalogue
def test_prox_derivative_matches_finite_differences(twin):
    y, direction = np.random.default_rng(2).normal(size=(2, 3, 3))
    prox = jax.jit(lambda y: jax.jvp(lambda y: twin.function.prox(y, 0.6), (y,), (direction,)))
    difference = (prox(y + 1e-6 * direction)[0] - prox(y - 1e-6 * direction)[0]) / 2e-6
    assert_allclose(prox(y)[1], difference, atol=1e-7)
    for degenerate in (np.zeros((3, 3)), np.eye(3)):
        assert np.isfinite(prox(degenerate)[1]).all()


@pytest.mark.parametrize("f", ON_MODULI, ids=lambda f: type(f).__name__)
def test_complex_entries_act_through_their_modulus(f):
    modulus, phase = np.array([2.0, 0.6, 1.1]), np.exp(1j * np.array([0.4, 2.0, -1.0]))
    (real, real_value), (turned, value) = (
        prox_and_value(f, y, 0.5) for y in (modulus, modulus * phase)
    )
    assert_allclose(turned, real * phase, atol=1e-14)
    assert_allclose(value, real_value)


def test_spectral_maps_of_complex_and_tall_matrices():
    rng = np.random.default_rng(3)
    y, direction = rng.normal(size=(2, 4, 2)) + 1j * rng.normal(size=(2, 4, 2))
    s = np.linalg.svd(y, compute_uv=False)

    def prox(a):
        return pl.NuclearNorm(1 + a).prox(y + a * direction, s[1] + 0.1)

    assert_allclose(np.linalg.svd(prox(0.0), compute_uv=False), [s[0] - s[1] - 0.1, 0], atol=1e-14)
    assert_allclose(jax.jvp(prox, (0.0,), (1.0,))[1], (prox(1e-6) - prox(-1e-6)) / 2e-6, atol=1e-7)
    assert_allclose(pl.PSDCone().prox(y @ y.conj().T), y @ y.conj().T, atol=1e-13)


@given(y=st.floats(-1e4, 1e4), log_t=st.floats(-12, 12))
def test_logistic_prox_solves_its_equation_at_any_scale(y, log_t):
    p = prox_and_value(pl.Logistic(), y, 10**log_t)[0]
    assert_allclose(p + 10**log_t * jax.nn.sigmoid(p), y, rtol=1e-12, atol=1e-12 * (1 + abs(p)))


def test_pytree_arguments_and_parameters():
    y = {"a": np.array([3.0, -4.0]), "b": (-2.0, np.array([[1.0]]))}
    f = pl.L1Norm({"a": np.array([1, 2]), "b": 0.5})
    assert f(y) == 12.5
    assert jax.tree.map(np.ndarray.tolist, jax.device_get(f.prox(y, 1.0))) == {
        "a": [2, -2],
        "b": (-1.5, [[0.5]]),
    }
    assert pl.L2Norm()(y) == pytest.approx(30**0.5)
    assert pl.Box({"a": [0, -5], "b": None}, 3)(y) == 0
    blocks = pl.Blocks({"a": pl.L2Norm(), "b": (pl.Hinge(), 2 * pl.SquaredL2())})
    assert blocks(y) == 6
    assert_allclose(blocks.prox(y, 1.0)["a"], [2.4, -3.2])


def test_parameters_can_be_batched_and_differentiated():
    y = np.array([0.5, -2.0])
    assert_allclose(jax.vmap(lambda f: f(y))(pl.Huber(jnp.array([1.0, 4.0]))), [1.625, 17 / 32])
    assert jax.grad(lambda f: f(y))(pl.Huber(1.0)).kappa == pytest.approx(-0.625)
    assert jax.grad(lambda a: (a * pl.L1Norm())(y))(2.0) == 2.5
    assert_array_equal(jax.grad(pl.L2Norm())(np.zeros(2)), 0)


def test_degenerate_parameters():
    y = np.array([1.0, -2.0])
    for empty in (pl.L1Ball(0), pl.L2Ball(0), pl.Simplex(0)):
        assert_array_equal(empty.prox(y), 0)
    for zero in (pl.L1Norm(0), pl.L2Norm([0, 0]), pl.LinfNorm(0), pl.L2Ball(np.inf)):
        assert_array_equal(zero.prox(y), y)
    assert_allclose(pl.Simplex().prox(1e12 + np.array([0.25, 0, -5])), [0.625, 0.375, 0])


@pytest.mark.parametrize("size", [1e-30, 1e30])
def test_float32_norm_neither_underflows_nor_overflows(size):
    assert_allclose(pl.L2Norm()(np.float32([3 * size, 4 * size])), 5 * size, rtol=1e-6)


def test_functions_are_immutable():
    with pytest.raises(AttributeError):
        pl.L1Norm().weight = 2


@pytest.mark.parametrize(
    ("make", "error", "named"),
    [
        (lambda: pl.L1Norm(-1), ValueError, "`weight`"),
        (lambda: pl.SquaredL2({"a": [1, np.nan]}), ValueError, "`weight`"),
        (lambda: pl.L1Norm("1"), TypeError, "`weight`"),
        (lambda: pl.Huber(0), ValueError, "`kappa`"),
        (lambda: pl.Quantile(1.5), ValueError, "`q`"),
        (lambda: pl.Box(1, 0), ValueError, "`lower`"),
        (lambda: pl.Box([0, 3], np.array([1, 2])), ValueError, "`lower`"),
        (lambda: pl.Box(np.zeros(2), np.ones(3)), ValueError, "shapes"),
        (lambda: pl.L2Ball(-1), ValueError, "`radius`"),
        (lambda: pl.L2Ball(np.ones(2)).prox(np.ones(2)), ValueError, "`radius`"),
        (lambda: -2 * pl.L1Norm(), ValueError, "`factor`"),
        (lambda: pl.MoreauEnvelope(pl.L1Norm(), 0), ValueError, "`nu`"),
        (lambda: pl.L2Norm() + pl.Box(), TypeError, "separable"),
        (lambda: pl.Distance(pl.L1Norm()), TypeError, "`set`"),
        (lambda: pl.L1Norm(np.ones(3))(np.ones(2)), ValueError, "`weight`"),
        (lambda: pl.NuclearNorm()(np.ones(2)), ValueError, "matrices"),
        (lambda: pl.NonNegative().prox(1j), TypeError, "real"),
    ],
)
def test_bad_parameters_are_named(make, error, named):
    with pytest.raises(error, match=named):
        make()
