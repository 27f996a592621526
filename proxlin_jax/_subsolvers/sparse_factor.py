"""Newton matrices of sparse Jacobians, factorised on the host by QDLDL in float64."""

import functools
import threading
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.scipy.linalg import cho_factor, cho_solve

from .._core.conjugate import conjugate_gradients
from .._core.extras import optional
from .._core.host import call_host
from .._core.numerics import epsilon, inner
from .._linearization.curvature import Curvature
from .._linearization.sparse import Entries, Sparse

# The share by which the diagonal grows, so that rounding leaves the pivots positive.
_MARGIN = 8 * np.finfo(float).eps
_MOST_ITERATIONS = 100

# The shares of the curvature that are tried in turn, until the matrix is definite.
Shares = tuple[float, ...]
ALL_OR_FAIL: Shares = (1,)
_AS_MUCH_AS_POSSIBLE: Shares = (1, 0.5, 0)


class _Gram:
    """Solves with `Aᵀ A + diag(d) + H` for matrices of one pattern, and keeps the last factor."""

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
        self._blocks = entries.colours[columns[left]].astype(np.int64), places[right]
        self._targets, self._diagonal = np.split(targets, [left.size])
        starts = np.searchsorted(keys // n, np.arange(n + 1))
        self._upper = scipy.sparse.csc_matrix((np.zeros(keys.size), keys % n, starts), (n, n))
        self._upper.data[self._diagonal] = 1
        self._solver = optional("qdldl", "sparse").Solver(self._upper, upper=True)
        self._last: list[np.ndarray] = []
        self._definite, self._lock = True, threading.Lock()

    def solve(self, shares: Shares, b: np.ndarray, *matrix: np.ndarray) -> np.ndarray:
        """Solve, given the arguments of `_factorize`. The result is NaN if that fails."""
        with self._lock, np.errstate(all="ignore"):
            key = [np.array(shares), *matrix]
            if len(key) != len(self._last) or not all(map(np.array_equal, self._last, key)):
                self._definite = self._factorize(shares, *(np.asarray(a, float) for a in matrix))
                self._last = [array.copy() for array in key]
            return np.asarray(self._solver.solve(b.astype(float))) if self._definite else np.nan * b

    def _factorize(self, shares: Shares, values: Any, diagonal: Any, curvature: Any = None) -> bool:
        """Take the compressed `values` of `A`, and the `matrix` of a sparse `Curvature`."""
        products, data = values.take(self._pairs[0]) * values.take(self._pairs[1]), self._upper.data
        convex = np.bincount(self._targets, products, data.size)
        curved: Any = 0.0
        if curvature is None or not curvature.any():
            shares = (0,)
        else:
            entries = curvature.reshape(len(curvature), -1)[self._blocks]
            curved = np.bincount(self._targets, entries, data.size)
        for share in shares:
            data[:] = convex + share * curved
            data[self._diagonal] = (data[self._diagonal] + diagonal) * (1 + _MARGIN)
            self._solver.update(self._upper, upper=True)
            if not share or np.all(self._solver.factors()[1] > 0):
                return True
        return False


_gram = functools.lru_cache(maxsize=4)(_Gram)


class Implicit(NamedTuple):
    """A positive definite matrix that offers only solves."""

    solve: Callable[[jax.Array], jax.Array]

    def energy(self, b: jax.Array) -> jax.Array:
        """Return `b · solve(b)`."""
        return jnp.abs(inner(b, self.solve(b)))


def of_sparse(
    jacobian: Sparse,
    stiffness: jax.Array,
    diagonal: jax.Array,
    curvature: Curvature | None = None,
    shares: Shares = _AS_MUCH_AS_POSSIBLE,
) -> Implicit:
    """Return `Jᵀ diag(stiffness) J + diag(diagonal) + H`."""
    matrix = [jacobian.values * jnp.sqrt(stiffness), diagonal]
    matrix += [] if curvature is None else [curvature.matrix]
    solve = functools.partial(_gram(jacobian.pattern.entries).solve, shares)
    return Implicit(lambda b: call_host(solve, b, b, *matrix))


def iterative(product: Callable[[jax.Array], jax.Array], similar: Implicit) -> Implicit:
    """Return the matrix with this `product`, which a `similar` one preconditions."""
    return Implicit(
        lambda b: conjugate_gradients(
            product, b, epsilon(b) ** 0.4, _MOST_ITERATIONS, similar.solve
        )[0]
    )


def bordered(
    jacobian: Sparse,
    stiffness: jax.Array,
    diagonal: jax.Array,
    border: jax.Array,
    curvature: Curvature | None,
) -> Implicit:
    """Like `of_sparse`, for a few more unknowns that have the dense columns `border`.

    `stiffness` and each row of `border` have one layer for each copy of the Jacobian's rows.
    """
    main = of_sparse(jacobian, stiffness.sum(0), diagonal, curvature, ALL_OR_FAIL)
    cross = jax.vmap(jacobian.vjp)(jnp.sum(border * stiffness, axis=1))
    followers = jax.vmap(main.solve)(cross)
    # As a sum of squares, the Schur complement suffers no cancellation.
    left = border - jax.vmap(jacobian.jvp)(followers)[:, None]
    schur = jnp.einsum("apm,bpm->ab", left * stiffness, left) + (followers * diagonal) @ followers.T
    if curvature is not None:
        schur += jax.vmap(curvature.times)(followers) @ followers.T
    root = cho_factor(schur + jnp.diag(jnp.diagonal(schur) == 0).astype(schur.dtype))

    def solve(b: jax.Array) -> jax.Array:
        top, bottom = jnp.split(b, [diagonal.size])
        extra = cho_solve(root, bottom - followers @ top)
        return jnp.concatenate([main.solve(top) - extra @ followers, extra])

    return Implicit(solve)
