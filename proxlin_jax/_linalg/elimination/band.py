"""Cyclic reduction, for a block tridiagonal matrix with a dense border, as in a trajectory.

The even-numbered blocks are not linked to each other, so they can be eliminated at the same time.
That leaves a block tridiagonal matrix of half the length, which is appended to a queue. A loop
works through the queue in rounds of one size, so the program is the same for any length. This is
Cholesky's method in nested-dissection order.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve

from ..._runtime.sharding import varying
from ..indexing import ranks, sources_of, take
from ..pattern import Pattern
from .base import OnDevice, Parts
from .blocks import times, transposed_times, whitened

# Limits on the number of blocks that one round eliminates. With many lanes, most are empty once the
# matrix is short. With few, the loop needs many rounds.
_FEWEST_LANES, _MOST_LANES = 8, 512


class _Factor(NamedTuple):
    rounds: jax.Array  # L⁻¹ [I, left neighbour, right neighbour] for each block
    followers: jax.Array  # the band's inverse times each column of the border
    root: jax.Array  # the Cholesky factor of the border's Schur complement


class Band(OnDevice):
    """The factorisation. `levels` gives the block of each unknown, or −1 for the border."""

    title = "cyclic reduction, on the device"

    def __init__(self, pattern: Pattern, levels: np.ndarray) -> None:
        super().__init__(pattern)
        self._level, self._offset, self._border = levels, ranks(levels + 1), int(np.sum(levels < 0))
        self.width = b = int(self._offset[levels >= 0].max()) + 1
        self._length = length = int(levels.max()) + 1
        self._lanes = int(
            np.clip(2 ** round(np.log2(length) / 2 + 0.5), _FEWEST_LANES, _MOST_LANES)
        )
        self._position = np.where(
            levels < 0, b * length + self._offset, self._offset * length + levels
        )
        self._order = b * length + self._border
        self._size = 2 * b * b * length + self._border * self._order
        self.cost = length * b * b * (7.0 * b + 6 * self._border)

    def _place(self, i: np.ndarray, j: np.ndarray) -> np.ndarray:
        # Store the upper triangle of each diagonal block, and each link in the later block's rows.
        rank = np.where(self._level < 0, self._length, self._level) * self._order - self._offset
        swapped = rank[i] < rank[j]
        i, j, b = np.where(swapped, j, i), np.where(swapped, i, j), self.width
        plane = self._level[i] - self._level[j]
        inside = ((plane * b + self._offset[i]) * b + self._offset[j]) * self._length
        border = 2 * b * b * self._length + self._offset[i] * self._order + self._position[j]
        return np.where(self._level[i] < 0, border, inside + self._level[i])

    @functools.cached_property
    def _unknown(self) -> np.ndarray:
        """The unknown at each position of a padded vector, or else `n`."""
        return sources_of(self._position, self._order)

    @functools.cached_property
    def _schedule(self) -> np.ndarray:
        """Where in the queue each round reads `2 lanes` blocks, and where it writes `lanes`."""
        rows, length, start, written, lanes = [], self._length, 0, 0, self._lanes
        while length:
            rounds = -(-length // (2 * lanes))
            following = start + max(2 * lanes * rounds, written)
            rows += [(start + 2 * lanes * k, following + lanes * k) for k in range(rounds)]
            length, start, written = length // 2, following, lanes * rounds
        return np.array(rows, np.int32)

    @functools.cached_property
    def _pivot(self) -> np.ndarray:
        """Each unknown's pivot, as a flat index by round, offset and lane.

        The unknowns of the border all get the first index past the end.
        """
        lanes, b = self._lanes, self.width
        queue = np.full(self._schedule[-1, 1] + lanes + 1, -1)
        turn = np.zeros(self._length + 1, int)
        queue[: self._length] = np.arange(self._length)
        for k, (read, write) in enumerate(self._schedule):
            even, odd = queue[read : read + 2 * lanes].reshape(-1, 2).T
            turn[even], queue[write : write + lanes] = k * b * lanes + np.arange(lanes), odd
        inside = turn[self._level] + self._offset * lanes
        return np.where(self._level < 0, len(self._schedule) * b * lanes, inside)

    def _queue(self, first: jax.Array) -> jax.Array:
        spare = int(self._schedule[-1, 1]) + self._lanes + 1 - self._length
        return jnp.pad(first, [*[(0, 0)] * (first.ndim - 1), (0, spare)])

    def factorize(self, parts: Parts) -> tuple[_Factor, jax.Array]:
        """See `Elimination`."""
        b, length = self.width, self._length
        offset, level = np.divmod(np.flatnonzero(self._unknown == self._position.size), length)
        store = self._assembled(parts, offset * (b + 1) * length + level)
        band, border = jnp.split(store, [2 * b * b * length])
        # For each block, the queue's three planes hold the block, its link to the previous block,
        # and an update that has yet to be subtracted from that previous block.
        queue = self._queue(jnp.pad(band.reshape(2, b, b, length), [(0, 1), *[(0, 0)] * 3]))
        beyond = jnp.arange(queue.shape[-1]) >= length
        queue = queue.at[0].add(jnp.eye(b, dtype=queue.dtype)[..., None] * beyond)

        def eliminate(part: jax.Array, _: None) -> tuple[jax.Array, jax.Array]:
            blocks, links = part[0, ..., :-1] - part[2, ..., 1:], part[1, ..., :-1]
            neighbours = _even(links), _odd(links).swapaxes(0, 1)
            rows = whitened(_even(blocks), *neighbours, modify=parts.modify)
            left, right = rows[:, b : 2 * b], rows[:, 2 * b :]
            kept = _odd(blocks) - transposed_times(right, right)
            new = jnp.stack([kept, -transposed_times(right, left), transposed_times(left, left)])
            return new, rows

        reads, writes = self._schedule.T
        rounds = _sweep(eliminate, queue, reads, writes, 2 * self._lanes + 1, None)[1]
        # A NaN from any failed pivot spreads to the block that is eliminated last.
        definite = jnp.isfinite(rounds[-1, -1, b - 1, 0])
        cross, corner = jnp.split(border.reshape(self._border, self._order), [b * length], axis=1)
        if not self._border:
            return _Factor(rounds, cross, corner), definite
        followers = jax.vmap(functools.partial(self._solve_band, rounds))(cross)
        root = jax.lax.linalg.cholesky(corner.T - followers @ cross.T, symmetrize_input=False)
        return _Factor(rounds, followers, root), definite & jnp.isfinite(root[-1, -1])

    def added(self, factor: _Factor) -> jax.Array:
        """See `Elimination`.

        Changing a pivot `p < 0` to `−p` adds `−2 p`. The diagonal of `L⁻¹` holds `−1 / √−p` there.
        """
        inverse = jnp.stack([factor.rounds[:, k, k] for k in range(self.width)], axis=1)
        added = jnp.where(inverse < 0, 2 / inverse / inverse, 0)
        return take(jnp.pad(added.ravel(), (0, 1)), self._pivot)

    def solve(self, factor: _Factor, b: jax.Array) -> jax.Array:
        """See `Elimination`."""
        padded = take(jnp.pad(b, (0, 1)), self._unknown)
        top, bottom = jnp.split(padded, [self._order - self._border])
        x = self._solve_band(factor.rounds, top)
        if self._border:
            bottom = cho_solve((factor.root, True), bottom - factor.followers @ top)
            x = jnp.concatenate([x - bottom @ factor.followers, bottom])
        return take(x, self._position)

    def _solve_band(self, rounds: jax.Array, rhs: jax.Array) -> jax.Array:
        b, lanes, (reads, writes) = self.width, self._lanes, self._schedule.T

        def forward(part: jax.Array, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
            part = part[0, :, :-1] - part[1, :, 1:]
            y = times(rows[:, :b], _even(part))
            left, right = (transposed_times(rows[:, k : k + b], y) for k in (b, 2 * b))
            return jnp.stack([_odd(part) - right, left]), y

        def backward(kept: jax.Array, step: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
            rows, y = step
            y -= times(rows[:, b : 2 * b], kept[:, :-1]) + times(rows[:, 2 * b :], kept[:, 1:])
            both = jnp.stack([transposed_times(rows[:, :b], y), kept[:, 1:]], axis=-1)
            return both.reshape(b, -1), None

        queue = self._queue(jnp.pad(rhs.reshape(1, b, -1), [(0, 1), (0, 0), (0, 0)]))
        ys = _sweep(forward, queue, reads, writes, 2 * lanes + 1, rounds)[1]
        x = jnp.zeros_like(queue[0])
        x = _sweep(backward, x, writes - 1, reads, lanes + 1, (rounds, ys), reverse=True)[0]
        return x[:, : self._length].ravel()


def _sweep(
    work: Callable[[jax.Array, Any], tuple[jax.Array, Any]],
    queue: jax.Array,
    reads: np.ndarray,
    writes: np.ndarray,
    length: int,
    inputs: Any,
    *,
    reverse: bool = False,
) -> tuple[jax.Array, Any]:
    """Apply `work(part, input)` in each round, and return the queue and the stacked outputs.

    `part` is the `length` entries of the queue from `reads[k]` on. `work` returns the entries to
    write at `writes[k]`, and an output. Each round ends by reading the next round's part, because
    XLA would copy the whole queue if a round read before it wrote.
    """
    options: dict[str, Any] = {"axis": -1, "allow_negative_indices": False}

    def advance(carry: tuple[jax.Array, jax.Array], step: tuple[Any, ...]) -> tuple[Any, Any]:
        new, output = work(carry[1], step[2])
        queue = jax.lax.dynamic_update_slice_in_dim(carry[0], new, step[0], **options)
        return (queue, jax.lax.dynamic_slice_in_dim(queue, step[1], length, **options)), output

    first, following = reads[-1 if reverse else 0], np.roll(reads, 1 if reverse else -1)
    start = varying((queue, queue[..., first : first + length]))
    (queue, _), outputs = jax.lax.scan(advance, start, (writes, following, inputs), reverse=reverse)
    return queue, outputs


def _even(array: jax.Array) -> jax.Array:
    return jax.lax.slice_in_dim(array, 0, None, 2, -1)


def _odd(array: jax.Array) -> jax.Array:
    return jax.lax.slice_in_dim(array, 1, None, 2, -1)
