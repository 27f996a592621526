"""Newton matrices of sparse Jacobians, factorised on the host by QDLDL in float64."""

import functools
import threading
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from .._core.conjugate import conjugate_gradients
from .._core.extras import optional
from .._core.host import call_host
from .._core.numerics import epsilon, inner
from .._linearization.sparse import Entries, Sparse

# The share by which the diagonal grows, so that rounding leaves the pivots positive.
_MARGIN = 8 * np.finfo(float).eps
_MOST_ITERATIONS = 100


class _Gram:
    """Solves with `Aᵀ A + diag(d)` for matrices of one pattern, and keeps the last factor."""

    def __init__(self, entries: Entries) -> None:
        (m, n), rows, columns = entries.shape, entries.rows, entries.columns.astype(np.int64)
        # Each entry is paired with itself and with the later entries of its row.
        counts = np.searchsorted(rows, rows, side="right") - np.arange(rows.size)
        left = np.repeat(np.arange(rows.size), counts)
        right = left + np.arange(left.size) - np.repeat(np.cumsum(counts) - counts, counts)
        keys = np.concatenate([columns[right] * n + columns[left], np.arange(n) * (n + 1)])
        keys, targets = np.unique(keys, return_inverse=True)
        places = entries.colours[columns].astype(np.int64) * m + rows
        self._pairs = places[left], places[right]
        self._targets, self._diagonal = np.split(targets, [left.size])
        starts = np.searchsorted(keys // n, np.arange(n + 1))
        self._upper = scipy.sparse.csc_matrix((np.zeros(keys.size), keys % n, starts), (n, n))
        self._upper.data[self._diagonal] = 1
        self._solver = optional("qdldl", "sparse").Solver(self._upper, upper=True)
        self._last, self._lock = (np.empty(0), np.empty(0)), threading.Lock()

    def solve(self, values: np.ndarray, diagonal: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Solve for the compressed `values` of `A`."""
        with self._lock, np.errstate(all="ignore"):
            if not all(map(np.array_equal, self._last, (values, diagonal))):
                self._factorize(values.astype(float).ravel(), diagonal)
                self._last = values.copy(), diagonal.copy()
            return np.asarray(self._solver.solve(b.astype(float)))

    def _factorize(self, values: np.ndarray, diagonal: np.ndarray) -> None:
        products, data = values.take(self._pairs[0]) * values.take(self._pairs[1]), self._upper.data
        data[:] = np.bincount(self._targets, products, data.size)
        data[self._diagonal] = (data[self._diagonal] + diagonal) * (1 + _MARGIN)
        self._solver.update(self._upper, upper=True)


_gram = functools.lru_cache(maxsize=4)(_Gram)


class Implicit(NamedTuple):
    """A positive definite matrix that offers only solves."""

    solve: Callable[[jax.Array], jax.Array]

    def energy(self, b: jax.Array) -> jax.Array:
        """Return `b · solve(b)`."""
        return jnp.abs(inner(b, self.solve(b)))


def of_sparse(jacobian: Sparse, stiffness: jax.Array, diagonal: jax.Array) -> Implicit:
    """Return `Jᵀ diag(stiffness) J + diag(diagonal)`."""
    gram, values = _gram(jacobian.pattern.entries), jacobian.values * jnp.sqrt(stiffness)
    return Implicit(lambda b: call_host(gram.solve, b, values, diagonal, b))


def iterative(product: Callable[[jax.Array], jax.Array], similar: Implicit) -> Implicit:
    """Return the matrix with this `product`, which a `similar` one preconditions."""
    return Implicit(
        lambda b: conjugate_gradients(
            product, b, epsilon(b) ** 0.4, _MOST_ITERATIONS, similar.solve
        )[0]
    )


def bordered(
    jacobian: Sparse, stiffness: jax.Array, diagonal: jax.Array, border: jax.Array
) -> Implicit:
    """Like `of_sparse`, for a few more unknowns that have the dense columns `border`.

    `stiffness` and each row of `border` have one layer for each copy of the Jacobian's rows.
    """
    main = of_sparse(jacobian, stiffness.sum(0), diagonal)
    cross = jax.vmap(jacobian.vjp)(jnp.sum(border * stiffness, axis=1))
    followers = jax.vmap(main.solve)(cross)
    # As a sum of squares, the Schur complement suffers no cancellation.
    left = border - jax.vmap(jacobian.jvp)(followers)[:, None]
    schur = jnp.einsum("apm,bpm->ab", left * stiffness, left) + (followers * diagonal) @ followers.T
    schur += jnp.diag(jnp.where(jnp.diagonal(schur) > 0, 0, 1).astype(schur.dtype))

    def solve(b: jax.Array) -> jax.Array:
        top, bottom = jnp.split(b, [diagonal.size])
        extra = jnp.linalg.solve(schur, bottom - followers @ top)
        return jnp.concatenate([main.solve(top) - extra @ followers, extra])

    return Implicit(solve)
