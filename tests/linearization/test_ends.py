"""Sparse Jacobians by forward mode at each end of an edge, against the dense Jacobian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import proxlin_jax as pl
from proxlin_jax._linalg.pattern import Pattern
from proxlin_jax._linearization.ends import by_ends

RNG = np.random.default_rng(0)
# Among so many random edges, some are loops and some are repeated.
EDGES, X = RNG.integers(40, size=(3, 700)), RNG.normal(size=(2, 40 * 3))


def turned(p):
    return jnp.sin(p) * jnp.roll(p, 1, 1)


def edge(a, b):
    return a * jnp.cos(b) - b**2


# Each has whether the method applies. `k` holds the ends, and `order` permutes three coordinates.
MODELS = {
    "changed first": (lambda p, k, _: edge(turned(p)[k[0]], turned(p)[k[1]]), True),
    "one gather": (lambda p, k, _: edge(*turned(p)[k[:2]]), True),
    "three ends": (lambda p, k, _: edge(p[k[0]], p[k[1]]) * jnp.exp(p)[k[2]], True),
    "entries": (lambda p, k, _: edge(p[k[0], 0], jnp.exp(p)[k[1], k[2] % 3]), True),
    "a prior": (lambda p, k, _: jnp.append(edge(p[k[0]], p[k[1]]), turned(p)), True),
    "a shared unknown": (lambda p, k, _: edge(p[k[0]], p[k[1]]) * p[0, 0], True),
    "coordinates": (lambda p, k, order: edge(p[:, order][k[0]], p[k[1]][:, order]), True),
    "neighbours": (lambda p, k, _: edge(p[k[0]], jnp.roll(p[k[1]], 1, 0)), True),
    "out of range": (
        lambda p, k, _: edge(p[k[0]], p.at[k[1] + 5].get(mode="fill", fill_value=1.0)),
        True,
    ),
    "gathered twice": (lambda p, k, _: edge(p[k[0]], p[k[1]])[k[2] + k[0] * 15], False),
    "scattered": (lambda p, k, _: jnp.zeros((700, 3)).at[k[2] * k[0] % 700].add(p[k[1]]), False),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_entries_are_those_of_the_dense_jacobian(name, monkeypatch):
    monkeypatch.setattr("proxlin_jax._core.routing.LEAST_SAVING_BY_ENDS", 0)
    (model, applies), indices = MODELS[name], (EDGES, np.array([2, 0, 1]))

    def c(x, *indices):
        return model(jnp.reshape(x, (40, 3)), *indices).ravel()

    matrix = scipy.sparse.csr_array(pl.sparsity(c, X[0], args=indices))
    pattern = Pattern(matrix, np.zeros(matrix.shape[0], bool))

    def matrices(x, *indices):
        found = by_ends(jax.linearize(lambda x: c(x, *indices), x)[1], x, pattern)
        return found and (jax.vmap(found[0].jvp)(jnp.eye(x.size)).T, jax.jacfwd(c)(x, *indices))

    found = jax.jit(jax.vmap(matrices, (0, None, None)))(X, *indices)
    assert applies == (found is not None)
    if found is not None:
        assert_allclose(*found, rtol=1e-12, atol=1e-12, equal_nan=False)
