"""What each factorisation offers, and the assembly of its matrix on the device."""

import abc
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._core.numerics import epsilon
from ..._runtime.sharding import varying
from ..._tracing.fusion import stored
from ..indexing import combine_at, take
from ..pattern import Pattern

# `Aᵀ A` is summed in rounds of about this many products, so that a round fits in the cache.
_MOST_AT_ONCE = 2**17


class Parts(NamedTuple):
    """The matrix `Aᵀ A + diag(diagonal) + H`, from the packed `values` of `A`.

    Attributes:
        hessian: The entries of `H`, or None.
        margin: The diagonal is multiplied by `1 + margin ε`, so that the pivots stay positive.
        modify: Whether to change the sign of a negative pivot, if the factorisation supports that.
            This adds to the diagonal only where the matrix is indefinite (Gill and Murray, 1974).
    """

    values: jax.Array
    diagonal: jax.Array
    hessian: jax.Array | None
    margin: jax.Array
    modify: jax.Array | None = None


class Elimination(abc.ABC):
    """Factorises the matrices of one pattern."""

    #: Its name in the log of a plan.
    title: str

    def __init__(self, pattern: Pattern) -> None:
        self._pattern = pattern

    @abc.abstractmethod
    def factorize(self, parts: Parts) -> tuple[Any, jax.Array]:
        """Return a factor, and whether the matrix is definite. If it is not, solves give NaN."""

    @abc.abstractmethod
    def solve(self, factor: Any, b: jax.Array) -> jax.Array:
        """Solve with a factor."""

    def added(self, factor: Any) -> jax.Array | None:
        """Return what modified pivots have added to the diagonal, if there can be any."""
        return None


class OnDevice(Elimination):
    """A factorisation in JAX, which keeps the matrix in one vector of `_size` numbers."""

    _size: int
    #: An estimate of its time, in multiplications.
    cost: float

    @abc.abstractmethod
    def _place(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        """Return where the entry in row `i` and column `j`, or its mirror image, is kept."""

    @functools.cached_property
    def _rounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Each round's first run of rows, and where to add its products of entries `k ≤ l`."""
        index, n = self._pattern.index, self._pattern.shape[1]
        i, j = (index[k] for k in np.triu_indices(len(index)))
        places = self._place(np.minimum(i, n - 1), np.minimum(j, n - 1))
        places, runs = np.where(j < n, places, self._size).astype(np.int32), index.shape[1]
        length = -(-runs // -(-places.size // _MOST_AT_ONCE))
        # All rounds have one length, so the first overlaps the second. The products that it would
        # count twice go to a spare place.
        surplus = -runs % length
        places = np.insert(places, [length - surplus] * surplus, self._size, axis=1)
        starts = np.maximum(np.arange(-surplus, runs, length), 0)
        return starts, np.stack(np.split(places, len(starts), axis=1)).reshape(len(starts), -1, 1)

    def _gram(self, values: jax.Array) -> jax.Array:
        """Return the stored entries of `Aᵀ A`, followed by the spare place."""
        store = varying(jnp.zeros(self._size + 1, values.dtype))
        if self._pattern.ragged:
            columns, pairs = self._pattern.index[0], self._pattern.pairs()
            left, right = (take(values.ravel(), k) for k in pairs)
            return combine_at(store, self._place(*(columns[k] for k in pairs)), left * right)
        (first, second), (starts, targets) = np.triu_indices(values.shape[1]), self._rounds

        def add(store: jax.Array, round_: Any) -> tuple[jax.Array, None]:
            runs = targets.shape[1] // first.size
            part = jax.lax.dynamic_slice_in_dim(values, round_[0], runs, 2)
            products = sum(take(row, first) * take(row, second) for row in stored(part))
            return combine_at(store, round_[1], jnp.asarray(products)), None

        if len(starts) == 1:
            return add(store, (0, targets[0]))[0]
        return jax.lax.scan(add, store, (starts, targets))[0]

    def _assembled(self, parts: Parts, padding: np.ndarray) -> jax.Array:
        """Add up the matrix. The diagonal entries at `padding` belong to no unknown, and are 1."""
        pattern, (values, diagonal, hessian, margin, _) = self._pattern, parts
        store, on_diagonal = self._gram(values), self._place(*[np.arange(diagonal.size)] * 2)
        diagonal += margin * epsilon(store) * (take(store, on_diagonal) + diagonal)
        places, entries = [on_diagonal, padding], [diagonal, jnp.ones(padding.size, store.dtype)]
        if hessian is not None and pattern.hessian is not None:
            i, j = pattern.hessian.places
            places.append(np.where(i <= j, self._place(i, j), self._size))
            entries.append(hessian)
        return combine_at(store, np.concatenate(places), jnp.concatenate(entries))[:-1]
