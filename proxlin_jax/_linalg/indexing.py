"""Gathering and scattering by indices that are known to be in range."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing.fusion import stored


def take(array: jax.Array, index: Any) -> jax.Array:
    """Return `array[index]`."""
    rest = array.shape[1:]
    numbers = jax.lax.GatherDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    rows = jax.lax.gather(array, _column(index), numbers, (1, *rest), mode="promise_in_bounds")
    return rows.reshape(*index.shape, *rest)


def combine_at(array: jax.Array, index: Any, values: jax.Array, how: str = "add") -> jax.Array:
    """Return `array` with `values` added at `index`, or with "max" the larger of each pair."""
    numbers = jax.lax.ScatterDimensionNumbers(tuple(range(1, array.ndim)), (0,), (0,))
    scatter = getattr(jax.lax, f"scatter_{how}")
    rows = stored(values).reshape(index.size, *array.shape[1:])
    return jnp.asarray(scatter(array, _column(index), rows, numbers, mode="promise_in_bounds"))


def ranks(groups: np.ndarray) -> np.ndarray:
    """Return for each entry the number of earlier ones in its group."""
    order, counts = np.argsort(groups, kind="stable"), np.bincount(groups)
    result = np.empty(groups.size, np.int64)
    result[order] = np.arange(groups.size) - np.repeat(np.cumsum(counts) - counts, counts)
    return result


def pairs_within(groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return all pairs of positions `k ≤ l` whose entries in the sorted `groups` are equal."""
    positions = np.arange(groups.size)
    first = np.repeat(positions, np.searchsorted(groups, groups, side="right") - positions)
    return first, first + ranks(first)


def sources_of(positions: np.ndarray, length: int) -> np.ndarray:
    """Return the `k` with `positions[k] == i` for each `i < length`, or else `len(positions)`."""
    sources = np.full(length, positions.size)
    sources[positions] = np.arange(positions.size)
    return sources


def _column(index: Any) -> Any:
    return (index if index.shape[1:] == (1,) else index.reshape(-1, 1)).astype(np.int32, copy=False)
