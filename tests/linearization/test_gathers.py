"""Sparse Jacobians by reverse mode at the gathers, and Newton matrices assembled in rounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import proxlin_jax as pl
from proxlin_jax._core.counts import Counts
from proxlin_jax._linalg.elimination.base import Parts
from proxlin_jax._linalg.elimination.structure import on_device
from proxlin_jax._linalg.pattern import Pattern
from proxlin_jax._linalg.sparse import Sparse
from proxlin_jax._linearization.smooth_map import SmoothMap

RNG = np.random.default_rng(0)
FIRST, SECOND, OTHER = RNG.integers(6, size=37), RNG.integers(9, size=37), RNG.integers(6, size=37)
X = RNG.normal(size=6 * 4 + 9 * 3)


def mixed(a, b):
    return jnp.sin(a[:, :2] * b[:, 1:]) + jnp.sum(a, 1, keepdims=True) * jnp.sum(b**2, 1)[:, None]


def root_or_zero(y):
    return jnp.where(y > 0, jnp.sqrt(y), 0)


@jax.custom_vjp
def doubled(y):
    return 2 * y


doubled.defvjp(lambda y: (2 * y, None), lambda _, w: (2 * w,))

# Each has whether reverse mode alone serves.
MODELS = {
    "in order": (lambda a, b: mixed(a[FIRST], b[SECOND]), True),
    "out of order": (lambda a, b: mixed(b[SECOND], a[FIRST, 1:]), True),
    "an unknown twice": (lambda a, b: mixed(a[FIRST], a[OTHER, :3]), True),
    "unequal rows": (lambda a, b: mixed(a[FIRST, :2], b[SECOND]) * a[FIRST, 2:], True),
    "out of range": (
        lambda a, b: mixed(a[FIRST], b.at[SECOND + 1].get(mode="fill", fill_value=1.0)),
        True,
    ),
    "vmap": (
        lambda a, b: jax.vmap(lambda a, b: a.reshape(2, 2) @ b[:2] / b[2])(a[FIRST], b[SECOND]),
        True,
    ),
    "neighbours": (lambda a, b: mixed(a[FIRST], jnp.roll(b[SECOND], 1, 0)), False),
    "transposed": (lambda a, b: mixed(a[FIRST], b[SECOND]).T, False),
    "changed first": (lambda a, b: mixed(jnp.exp(a)[FIRST], b[SECOND]), False),
    "not all gathered": (lambda a, b: mixed(a[FIRST], b[SECOND]) * a[0, 0], False),
    "a NaN that where stops": (lambda a, b: root_or_zero(mixed(a[FIRST], b[SECOND])), False),
    "custom_vjp": (lambda a, b: doubled(mixed(a[FIRST], b[SECOND])), None),
}


def flat(name):
    return lambda x: MODELS[name][0](x[:24].reshape(6, 4), x[24:].reshape(9, 3)).ravel()


def pattern_of(c):
    matrix = scipy.sparse.csr_array(pl.sparsity(c, X))
    return Pattern(matrix, np.zeros(matrix.shape[0], bool))


@pytest.mark.parametrize("name", MODELS)
def test_the_entries_are_those_of_the_dense_jacobian(name, monkeypatch):
    monkeypatch.setattr("proxlin_jax._core.routing.MOST_PRODUCT_ENTRIES", 0)
    c = flat(name)
    smooth = SmoothMap(c, jax.eval_shape(lambda: X), jax.eval_shape(c, X), pattern_of(c))

    differentiate = jax.jacrev if name == "custom_vjp" else jax.jacfwd

    def matrices(x):
        _, jacobian, operations = smooth.quick_matrix(x)
        return jax.vmap(jacobian.jvp)(jnp.eye(x.size)).T, differentiate(c)(x), operations

    ours, theirs, operations = jax.jit(jax.vmap(matrices))(np.stack([X, X[::-1]]))
    assert_allclose(ours, theirs, rtol=1e-12, atol=1e-12, equal_nan=False)
    assert MODELS[name][1] in (None, bool(Counts(operations[0]).jvp == 0))


@pytest.mark.parametrize("most", [1, 200, 10**6])
def test_assembly_in_rounds_gives_the_same_matrix(most, monkeypatch):
    monkeypatch.setattr("proxlin_jax._linalg.elimination.base._MOST_AT_ONCE", most)
    pattern = pattern_of(flat("in order"))
    values, elimination = RNG.normal(size=(pattern.run, *pattern.index.shape)), on_device(pattern)

    @jax.jit
    def residual(values):
        jacobian = Sparse(values, jnp.zeros((0, X.size)), pattern)
        factor, _ = elimination.factorize(Parts(values, jnp.ones(X.size), None, 0.0))
        u = elimination.solve(factor, jnp.asarray(X))
        return jacobian.vjp(jacobian.jvp(u)) + u - X

    assert_allclose(residual(values), 0, atol=1e-12)
