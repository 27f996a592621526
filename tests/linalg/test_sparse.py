"""Sparse Jacobians, against dense solves."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose, assert_array_equal

import proxlin_jax as pl

pytestmark = pytest.mark.filterwarnings("ignore::proxlin_jax.SolveWarning")

N = 7
PAIRS = np.array([*zip(range(N - 1), range(1, N), strict=True), (0, 3), (2, 6), (1, 5)])
Y = np.random.default_rng(0).uniform(1, 2, (len(PAIRS), 2))
START = np.linspace(0.8, 1.2, N)


def links(x, pairs, y):
    a, b = x[pairs[:, 0]], x[pairs[:, 1]]
    return jnp.stack([a * b, a + 0.1 * b**2], axis=1) - y


def fit(h, g=None, y=Y, pairs=PAIRS, **options):
    return pl.solve(links, START, h, g, args=(pairs, y), **options)


@pytest.mark.parametrize(
    ("h", "g", "method"),
    [
        (pl.SquaredL2(), None, None),
        (pl.Huber(0.1), pl.Box(1.15, 2), None),
        (pl.L1Norm(), pl.L1Norm(0.3), None),
        (pl.LinfNorm(), None, None),
        (pl.GroupL2(), pl.L2Ball(3), None),
        (pl.SquaredL2(), None, pl.ProxLinear(0.5)),
    ],
    ids=lambda value: type(value).__name__,
)
@pytest.mark.slow(but=["SquaredL2"])
def test_every_kind_of_function_matches_the_dense_solve(h, g, method):
    sparse, dense = fit(h, g, sparse=True, method=method), fit(h, g)
    assert sparse.success
    assert_allclose(sparse.value, dense.value, rtol=1e-8)


def test_detected_pattern_is_the_jacobians():
    expected = jax.jacfwd(links)(START, PAIRS, Y).reshape(-1, N) != 0
    assert_array_equal(pl.sparsity(links, START, args=(PAIRS, Y)).toarray(), expected)


def test_new_indices_get_a_new_pattern():
    pairs = PAIRS[::-1] * 2 % N
    sparse, dense = (fit(pl.SquaredL2(), pairs=pairs, sparse=flag) for flag in (True, False))
    assert_allclose(sparse.x, dense.x, rtol=1e-7)


def test_new_captured_data_shares_the_compiled_solve(compilations):
    def solve(y):
        return pl.solve(lambda x: links(x, PAIRS, y), START, pl.SquaredL2(), sparse=True)

    first = solve(Y)
    compilations.clear()
    assert solve(2 * Y).value != first.value
    assert not [name for name in compilations if "proxlin" in name]


@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csc_matrix, BCOO.fromdense])
def test_pattern_of_any_kind(kind):
    pattern = kind(pl.sparsity(links, START, args=(PAIRS, Y)).toarray())
    assert_allclose(fit(pl.SquaredL2(), sparse=pattern).x, fit(pl.SquaredL2()).x, rtol=1e-7)


def test_pattern_that_misses_an_entry_is_no_success():
    pattern = pl.sparsity(links, START, args=(PAIRS, Y)).toarray()
    pattern[1, 1] = False
    assert fit(pl.SquaredL2(), sparse=pattern).status == pl.Status.INVALID


@pytest.mark.parametrize("h", [pl.SquaredL2(), pl.L1Norm()], ids=["squares", "L1"])
@pytest.mark.slow
def test_jit_vmap_and_grad(h):
    @jax.grad
    def slope(y, sparse=True):
        return jnp.sum(pl.solve(lambda x: links(x, PAIRS, y), START, h, sparse=sparse).x ** 2)

    ys = np.stack([Y, np.nan * Y, Y**2])
    assert_allclose(jax.jit(jax.vmap(slope))(ys), [slope(y, False) for y in ys], atol=1e-6)


def test_a_few_residuals_may_depend_on_every_unknown():
    def c(x):
        return jnp.diff(x**3) - 0.1, jnp.sum(x) - 50

    x = pl.least_squares(c, np.ones(40), sparse=True).x
    assert_allclose(np.append(*c(x)), 0, atol=1e-10)


def test_float32_and_complex_unknowns():
    def c(z):
        return z[1:] * z[:-1] - np.complex64(2j), z[0] - np.complex64(1 + 1j)

    solution = pl.solve(c, np.full(5, 1 + 0.8j, np.complex64), pl.SquaredL2(), sparse=True)
    assert_allclose(solution.x, np.full(5, 1 + 1j, np.complex64), rtol=1e-5, strict=True)


@pytest.mark.parametrize(
    ("call", "error", "named"),
    [
        (lambda: fit(pl.L1Norm(), sparse="yes"), TypeError, "`sparse`"),
        (lambda: fit(pl.L1Norm(), sparse=np.eye(3)), ValueError, r"shape \(18, 7\)"),
        (
            lambda: jax.jit(lambda pairs: fit(pl.L1Norm(), pairs=pairs, sparse=True))(PAIRS),
            ValueError,
            "`sparsity`",
        ),
        (
            lambda: pl.solve(lambda x: x[:99] + x.sum(), np.ones(9_000), pl.L1Norm(), sparse=True),
            ValueError,
            "matrix-free",
        ),
        (
            lambda: pl.least_squares(jnp.sin, np.ones(20_000), method=pl.Adaptive(pl.Direct())),
            ValueError,
            "memory limit.*`sparse=True`.*FastGradient",
        ),
    ],
)
def test_errors_name_the_alternative(call, error, named):
    with pytest.raises(error, match=named):
        call()
