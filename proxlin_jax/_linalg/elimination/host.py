"""Any graph, assembled and factorised on the host in float64."""

import threading
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ..._execution.host import call_host
from ..pattern import Pattern
from .base import Elimination, Parts
from .libraries import best_library


class OnHost(Elimination):
    """A factorisation by a library on the host.

    The real factor stays inside the library. What JAX carries as the factor is the matrix's own
    entries, viewed as 32-bit words so that they keep all their digits even with x64 off.
    """

    title = "sparse Cholesky, on the host"

    def __init__(self, pattern: Pattern) -> None:
        super().__init__(pattern)
        self._upper = scipy.sparse.csc_matrix(scipy.sparse.triu(pattern.graph), dtype=float)
        self._upper.sort_indices()
        # Adding 1 keeps the number 0 from being taken for an absent entry.
        numbers = scipy.sparse.csc_array(self._upper, copy=True)
        numbers.data = np.arange(numbers.nnz) + 1
        self._diagonal = numbers.diagonal() - 1

        index, (left, right) = pattern.index, pattern.pairs()
        targets = numbers[index.flat[left], index.flat[right]] - 1 if left.size else left
        self._pairs = (left, right) if pattern.ragged else None
        # `_sums` adds each of the `_products` to its entry, and drops those that involve padding.
        real = np.ones(left.size, bool)
        if not pattern.ragged:
            real = index[np.triu_indices(len(index))[1]].ravel() < pattern.shape[1]
        places, shape = (targets, np.flatnonzero(real)), (numbers.nnz, real.size)
        self._sums = scipy.sparse.csc_array((np.ones(left.size), places), shape)
        if pattern.hessian is not None:
            i, j = pattern.hessian.places
            self._curved = numbers[i[i <= j], j[i <= j]] - 1, np.flatnonzero(i <= j)
        self._upper.data[:] = 0
        self._upper.data[self._diagonal] = 1
        self._library, self._lock = best_library(self._upper), threading.Lock()

    def factorize(self, parts: Parts) -> tuple[jax.Array, jax.Array]:
        """See `Elimination`."""
        like = jax.ShapeDtypeStruct((2 * self._upper.nnz + 2,), np.uint32)
        arrays = parts.values, parts.diagonal, parts.margin, *jax.tree.leaves(parts.hessian)
        words = call_host(self._factorize, like, *arrays)
        return words, words[-1] != 0

    def solve(self, factor: jax.Array, b: jax.Array) -> jax.Array:
        """See `Elimination`."""
        return jnp.where(factor[-1] != 0, call_host(self._solve, b, factor, b), jnp.nan)

    def _factorize(self, values: Any, diagonal: Any, margin: Any, hessian: Any = 0.0) -> Any:
        """Return the entries, and after them 1 if the matrix is definite or else 0."""
        result = np.zeros(self._upper.nnz + 1)
        entries = result[:-1]
        with self._lock, np.errstate(all="ignore"):
            entries += self._sums @ self._products(np.asarray(values, float))
            growth = 1 + float(margin) * np.finfo(float).eps
            entries[self._diagonal] = (entries[self._diagonal] + diagonal) * growth
            if curved := bool(np.any(hessian)):
                entries[self._curved[0]] += hessian[self._curved[1]]
            result[-1] = np.isfinite(entries.sum()) and self._update(entries, check=curved)
        return result.view(np.uint32)

    def _products(self, values: np.ndarray) -> np.ndarray:
        """Return the products of the entries `k ≤ l` of a row, summed over each run of rows."""
        if self._pairs is not None:
            return np.asarray(values.take(self._pairs[0]) * values.take(self._pairs[1]))
        width = values.shape[1]
        products = np.empty((width * (width + 1) // 2, values.shape[2]))
        for k, part in enumerate(np.split(products, np.cumsum(np.arange(width, 1, -1)))):
            np.einsum("ri,rli->li", values[:, k], values[:, k:], out=part)
        return products.ravel()

    def _solve(self, words: np.ndarray, b: np.ndarray) -> Any:
        """Solve, after factorising again if the library now holds another matrix's factor."""
        if not words[-1]:
            return b
        entries = words.view(float)[:-1]
        with self._lock:
            if not np.array_equal(entries, self._upper.data):
                self._update(entries, check=False)
            return self._library.solve(b.astype(float))

    def _update(self, entries: np.ndarray, *, check: bool) -> bool:
        self._upper.data[:] = entries
        return self._library.update(self._upper, check=check)
