"""Eliminating independent blocks, and factorising their Schur complement densely.

The matrix is `[[D, B], [Bᵀ, C]]` with a block diagonal `D = L Lᵀ`: the points of a bundle
adjustment, or each data set's own parameters. With `Z = L⁻¹ B`, the complement is `C − Zᵀ Z`.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.scipy.linalg import cho_solve

from ..._core import routing
from ..._core.numerics import sum_of_products
from ..._runtime.sharding import varying
from ..._tracing.fusion import stored
from ..indexing import combine_at, pairs_within, ranks, sources_of, take
from ..pattern import Pattern
from .base import OnDevice, Parts
from .blocks import times, transposed_times, whitened

# `Zᵀ Z` is summed in rounds of about this many pairs of blocks, so that a round fits in the cache.
_MOST_AT_ONCE = 4096
# A multiplication in LAPACK's dense Cholesky is this many times faster than one elsewhere.
_DENSE_SPEED = 30


class _Factor(NamedTuple):
    inverse: jax.Array  # L⁻¹
    z: jax.Array
    root: jax.Array  # the complement's Cholesky factor


class Schur(OnDevice):
    """The factorisation. The unknowns marked in `kept` form `C`, and the others form `D`.

    `blocks` gives the block of each unknown, numbered from 0 within each of the two sets. After
    padding, `D` has `d` blocks of `p` unknowns, and `C` has `c` blocks of `q` unknowns.

    Attributes:
        order: The order of the complement.
        density: The fraction of its blocks that `Zᵀ Z` could fill.
    """

    title = "Schur complement, on the device"

    def __init__(self, pattern: Pattern, blocks: np.ndarray, kept: np.ndarray) -> None:
        super().__init__(pattern)
        self._block, self._kept, self._offset = blocks, kept, ranks(2 * blocks + kept)
        (self._p, self._d), (self._q, self._c) = (
            (int(self._offset[side].max(initial=0)) + 1, int(blocks[side].max(initial=0)) + 1)
            for side in (~kept, kept)
        )
        i, j = pattern.graph.tocoo().coords
        i, j = (blocks[k[~kept[i] & kept[j]]] for k in (i, j))
        links = scipy.sparse.csr_array((np.ones(i.size, bool), (i, j)), (self._d, self._c))
        # One block of `B` for each link.
        self._left, self._right = links.tocoo().coords
        self._starts = np.cumsum([0, self._p**2 * self._d, self._p * self._q * links.nnz])
        self.order = self._c * self._q
        self._size = int(self._starts[2]) + self.order**2
        self.density = (links.T @ links).nnz / self._c**2
        pairs = np.sum(np.diff(links.indptr).astype(float) ** 2) / 2
        self.cost = 4 * self._p**3 * self._d + pairs * self._p * self._q**2
        self.cost += self.order**3 / 3 / _DENSE_SPEED + 10 * self.order**2

    def _place(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        # Order each pair as the unknowns stand in the matrix, so that it is above the diagonal.
        swapped = self._position[i] > self._position[j]
        i, j = np.where(swapped, j, i), np.where(swapped, i, j)
        (a, r), (b, s) = ((self._block[k], self._offset[k]) for k in (i, j))
        p, q, across = self._p, self._q, ~self._kept[i] & self._kept[j]
        within = self._starts[2] + ((a * self._c + b) * q + r) * q + s
        places = np.where(self._kept[i], within, (r * p + s) * self._d + a)
        keys = self._left.astype(np.int64) * self._c + self._right
        link = np.searchsorted(keys, a[across] * self._c + b[across])
        places[across] = self._starts[1] + (link * p + r[across]) * q + s[across]
        return places

    @functools.cached_property
    def _position(self) -> np.ndarray:
        """Where each unknown stands in a padded vector."""
        second = self._p * self._d + self._block * self._q + self._offset
        return np.where(self._kept, second, self._offset * self._d + self._block)

    @functools.cached_property
    def _unknown(self) -> np.ndarray:
        """The unknown at each position, or else `n`."""
        return sources_of(self._position, self._p * self._d + self.order)

    @functools.cached_property
    def _padding(self) -> np.ndarray:
        p, q, empty = self._p, self._q, np.flatnonzero(self._unknown == self._position.size)
        r, a = np.divmod(empty[empty < p * self._d], self._d)
        b, s = np.divmod(empty[empty >= p * self._d] - p * self._d, q)
        second = self._starts[2] + b * (self._c + 1) * q * q + s * (q + 1)
        return np.concatenate([r * (p + 1) * self._d + a, second])

    @functools.cached_property
    def _schedule(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Pair the links of each eliminated block, and group the pairs by where they add up."""
        first, second = pairs_within(self._left)
        targets = self._right[first] * self._c + self._right[second]
        sizes = np.bincount(targets)
        usual = first.size // np.count_nonzero(sizes)
        width = int(np.clip(usual // 4, 1, routing.MOST_FUSED_TERMS // self._p))
        groups = -(-sizes // width)
        rounds = -(-groups.sum() * width // _MOST_AT_ONCE)
        shape = rounds, -(-groups.sum() // rounds), width
        slots = (np.cumsum(groups) - groups)[targets] * width + ranks(targets)
        left, right = np.full((2, *shape), self._left.size, np.int32)
        left.flat[slots], right.flat[slots] = first, second
        destinations = np.zeros(shape[:2], np.int32)
        destinations.flat[slots // width] = targets
        return left, right, destinations

    def factorize(self, parts: Parts) -> tuple[_Factor, jax.Array]:
        """See `Elimination`."""
        p, q, c = self._p, self._q, self._c
        d, b, blocks = jnp.split(self._assembled(parts, self._padding), self._starts[1:])
        inverse = whitened(d.reshape(p, p, -1))
        own = take(jnp.moveaxis(inverse, 2, 0), self._left)
        z = sum_of_products(own[..., None], b.reshape(-1, 1, p, q), 2)
        z = jnp.pad(z, [(0, 1), (0, 0), (0, 0)])

        def subtract(blocks: jax.Array, pairs: Any) -> tuple[jax.Array, None]:
            left, right = (stored(take(z, index).reshape(len(index), -1, q)) for index in pairs[:2])
            products = sum_of_products(left[..., None], right[:, :, None], 1)
            return combine_at(blocks, pairs[2], -products), None

        blocks = varying(blocks.reshape(c * c, q, q))
        if self._left.size:
            blocks = jax.lax.scan(subtract, blocks, self._schedule)[0]
        lower = blocks.reshape(c, c, q, q).transpose(1, 3, 0, 2).reshape(self.order, self.order)
        root = jax.lax.linalg.cholesky(lower, symmetrize_input=False)
        return _Factor(inverse, z, root), jnp.isfinite(root[-1, -1] + jnp.sum(inverse[-1, -1]))

    def solve(self, factor: _Factor, b: jax.Array) -> jax.Array:
        """See `Elimination`."""
        (inverse, z, root), p, q = factor, self._p, self._q
        top, bottom = jnp.split(take(jnp.pad(b, (0, 1)), self._unknown), [p * self._d])
        y, z = times(inverse, top.reshape(p, -1)).T, z[:-1]
        pull = sum_of_products(z, take(y, self._left)[..., None], 1)
        bottom = combine_at(bottom.reshape(-1, q), self._right, -pull)
        bottom = cho_solve((root, True), bottom.ravel())
        push = sum_of_products(z, take(bottom.reshape(-1, 1, q), self._right), 2)
        top = transposed_times(inverse, combine_at(y, self._left, -push).T)
        return take(jnp.concatenate([top.ravel(), bottom]), self._position)
