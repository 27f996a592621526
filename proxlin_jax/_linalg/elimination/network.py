"""Sparse `L D Lᵀ` in minimum-degree order, for a graph with little fill, such as a power network.

Eliminating unknown `k` makes the update `A[i, j] −= A[i, k] A[j, k] / A[k, k]` for each pair of its
neighbours. The updates from one level of the elimination tree are independent of each other. They
are listed beforehand, and a loop applies them in rounds of one size.
"""

import functools
import heapq
import itertools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse

from ..._runtime.sharding import varying
from ..indexing import combine_at, pairs_within, ranks, take
from ..pattern import Pattern
from .base import OnDevice, Parts

# An update takes as long as `_UPDATE_COST` multiplications, and starting a round takes as long as
# `_ROUND_COST` updates.
_UPDATE_COST, _ROUND_COST = 8, 256


class _Factor(NamedTuple):
    multipliers: jax.Array  # the entries of L below its diagonal, by round
    pivots: jax.Array  # D


class Network(OnDevice):
    """The factorisation. `columns[k]` lists the rows of column `k` of `L`, below the diagonal.

    The keys of `columns` are in the order of elimination. The matrix is stored as its diagonal,
    followed by the entries of `L` column by column.
    """

    title = "sparse Cholesky, on the device"

    def __init__(self, pattern: Pattern, columns: dict[int, list[int]]) -> None:
        super().__init__(pattern)
        n, levels = len(columns), [0] * len(columns)
        for k, rows in columns.items():
            for i in rows:
                levels[i] = max(levels[i], levels[k] + 1)
        self._counts = np.array([len(columns[k]) for k in range(n)])
        self._rows = np.fromiter(itertools.chain(*(columns[k] for k in range(n))), np.int32)
        self._columns = np.repeat(np.arange(n, dtype=np.int32), self._counts)
        self._levels, self._size = np.array(levels)[self._columns], n + self._rows.size
        updates = np.bincount(levels, self._counts * (self._counts + 1) / 2)
        self.cost = _UPDATE_COST * (self._size + _round_size(updates)[1])

    @classmethod
    def within(cls, pattern: Pattern, budget: float) -> Self | None:
        """Return the factorisation, or None if its cost would exceed `budget`."""
        columns = _minimum_degree(pattern.graph, budget / _UPDATE_COST)
        network = None if columns is None else cls(pattern, columns)
        return network if network is not None and network.cost <= budget else None

    @functools.cached_property
    def _places(self) -> scipy.sparse.csr_array:
        n = self._counts.size
        lower = scipy.sparse.csr_array(
            (np.arange(n, self._size), (self._rows, self._columns)), (n, n)
        )
        return scipy.sparse.csr_array(lower + lower.T).sorted_indices()

    def _place(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        below = self._places[i.ravel(), j.ravel()].reshape(i.shape) if i.size else i
        return np.where(i == j, i, below)

    @functools.cached_property
    def _updates(self) -> np.ndarray:
        """By round, the places of `A[i, j]`, `A[i, k]`, `A[j, k]` and `A[k, k]`."""
        n = self._counts.size
        first, second = pairs_within(self._columns)
        targets = self._place(self._rows[first], self._rows[second])
        places = targets, n + first, n + second, self._columns[first]
        return _in_rounds(self._levels[first], places, self._size)

    @functools.cached_property
    def _substitutions(self) -> np.ndarray:
        """By round, the row, the column and the place of each entry of `L`."""
        n = self._counts.size
        places = self._rows, self._columns, np.arange(n, self._size)
        return _in_rounds(self._levels, places, n)

    def factorize(self, parts: Parts) -> tuple[_Factor, jax.Array]:
        """See `Elimination`."""

        def update(store: jax.Array, places: jax.Array) -> tuple[jax.Array, jax.Array]:
            left, right, pivot = (take(store, places[k]) for k in (1, 2, 3))
            return places[0], -left * (right / pivot)

        store = _sweep(update, self._assembled(parts, np.zeros(0, int)), self._updates)
        pivots = store[: self._counts.size]
        definite = jnp.all((pivots > 0) & (pivots < jnp.inf))
        _, columns, places = self._substitutions.swapaxes(0, 1)
        multipliers = take(store, places) / take(store, columns)
        return _Factor(multipliers, jnp.where(definite, pivots, jnp.nan)), definite

    def solve(self, factor: _Factor, b: jax.Array) -> jax.Array:
        """See `Elimination`."""

        def substitute(x: jax.Array, round_: Any, source: int) -> tuple[jax.Array, jax.Array]:
            places, multipliers = round_
            return places[1 - source], -multipliers * take(x, places[source])

        rounds = self._substitutions, factor.multipliers
        y = _sweep(functools.partial(substitute, source=1), b, rounds)[:-1] / factor.pivots
        return _sweep(functools.partial(substitute, source=0), y, rounds, reverse=True)[:-1]


def _minimum_degree(graph: scipy.sparse.csr_array, most: float) -> dict[int, list[int]] | None:
    """Always eliminate the unknown with the fewest neighbours. Give up after `most` updates."""
    if graph.nnz > most:
        return None
    rows = (graph.indices[a:b].tolist() for a, b in itertools.pairwise(graph.indptr))
    links, columns = list(map(set, rows)), {}  # Each unknown is its own neighbour too.
    queue = sorted((len(near), k) for k, near in enumerate(links))
    while queue:
        degree, k = heapq.heappop(queue)
        if k in columns or degree != len(near := links[k]):
            continue
        near.remove(k)
        columns[k] = sorted(near)
        if (most := most - degree * (degree - 1) / 2) < 0:
            return None
        for i in columns[k]:
            links[i] |= near
            links[i].remove(k)
            heapq.heappush(queue, (len(links[i]), i))
    return columns


def _round_size(counts: np.ndarray) -> tuple[int, float]:
    """Given the work in each level, return the fastest size of a round, and the total time.

    Both the work and the time are counted in updates.
    """
    sizes = 2 ** np.arange(3, 14)
    times = np.maximum(np.ceil(counts[:, None] / sizes), 1).sum(0) * (sizes + _ROUND_COST)
    return int(sizes[times.argmin()]), float(times.min())


def _in_rounds(levels: np.ndarray, places: tuple[np.ndarray, ...], spare: int) -> np.ndarray:
    """Lay out `places` as `[round, kind, slot]`, level by level. Empty slots hold `spare`."""
    size = _round_size(counts := np.bincount(levels))[0]
    rounds = -(-counts // size)
    round_, slot = np.divmod((np.cumsum(rounds) - rounds)[levels] * size + ranks(levels), size)
    table = np.full((max(rounds.sum(), 1), len(places), size), spare, np.int32)
    table[round_, :, slot] = np.stack(places, axis=1)
    return table


def _sweep(
    change: Callable[[jax.Array, Any], tuple[jax.Array, jax.Array]],
    vector: jax.Array,
    rounds: Any,
    *,
    reverse: bool = False,
) -> jax.Array:
    """Append a spare entry to `vector`, and update it in each round.

    `change(vector, round)` returns the indices to update, and the values to add there.
    """

    def advance(vector: jax.Array, round_: Any) -> tuple[jax.Array, None]:
        return combine_at(vector, *change(vector, round_)), None

    return jax.lax.scan(advance, varying(jnp.pad(vector, (0, 1))), rounds, reverse=reverse)[0]
