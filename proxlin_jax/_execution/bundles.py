"""Packing a pytree into a few arrays, since each array adds overhead to a call or a loop."""

import collections
import dataclasses
import functools
import math
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._core import routing

# The bits of a positive int32.
_MOST_FLAGS = 31


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bundle:
    """A pytree, whose small leaves are joined into one vector of floats and one of integers.

    Attributes:
        flags: The positions of the Boolean leaves that are the bits of one more integer leaf.
    """

    joined: dict[str, jax.Array]
    apart: list[jax.Array]
    structure: Any = dataclasses.field(metadata={"static": True})
    types: tuple[tuple[Any, Any, str | None], ...] = dataclasses.field(metadata={"static": True})
    flags: tuple[int, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> Self:
        """Join the leaves of `tree`."""
        leaves, structure = jax.tree.flatten(tree)
        leaves = [jnp.asarray(leaf) for leaf in leaves]
        flags = [k for k, leaf in enumerate(leaves) if leaf.dtype == bool and not leaf.shape]
        flags = flags[:_MOST_FLAGS]
        word = _as_bits([leaves[k] for k in flags])
        leaves = [*(leaf for k, leaf in enumerate(leaves) if k not in flags), word]
        types = tuple((leaf.shape, leaf.dtype, _group(leaf)) for leaf in leaves)
        groups: dict[str, list[jax.Array]] = {}
        for leaf, (_, _, group) in zip(leaves, types, strict=True):
            if group is not None:
                groups.setdefault(group, []).append(leaf.astype(group))
        apart = [leaf for leaf, (*_, group) in zip(leaves, types, strict=True) if group is None]
        joined = {name: _joined(group) for name, group in groups.items()}
        return cls(joined, apart, structure, types, tuple(flags))

    def open(self) -> Any:
        """Return the pytree."""
        apart, leaves = iter(self.apart), []
        # Each vector holds its scalars first.
        scalars = collections.Counter(group for shape, _, group in self.types if not shape)
        starts = {(name, many): scalars[name] * many for name in self.joined for many in (0, 1)}
        for shape, dtype, group in self.types:
            if group is None:
                leaves.append(next(apart))
                continue
            start = starts[group, bool(shape)]
            starts[group, bool(shape)] = end = start + math.prod(shape)
            entries = jax.lax.slice(self.joined[group], [start], [end])
            leaves.append(jax.lax.convert_element_type(jax.lax.reshape(entries, shape), dtype))
        word = leaves.pop()
        for bit, k in enumerate(self.flags):
            leaves.insert(k, jax.lax.ne(jax.lax.bitwise_and(word, np.int32(1 << bit)), np.int32(0)))
        return jax.tree.unflatten(self.structure, leaves)


def _as_bits(flags: list[jax.Array]) -> jax.Array:
    bits = (jax.lax.select(flag, np.int32(1 << k), np.int32(0)) for k, flag in enumerate(flags))
    return functools.reduce(jax.lax.bitwise_or, bits, jnp.int32(0))


def _joined(leaves: list[jax.Array]) -> jax.Array:
    parts = [jax.lax.reshape(leaf, [leaf.size]) for leaf in leaves if leaf.ndim]
    if scalars := [leaf for leaf in leaves if not leaf.ndim]:
        # XLA compiles each operand of a concatenation on its own, but fuses these selections.
        vector, *others = (jax.lax.broadcast(scalar, [len(scalars)]) for scalar in scalars)
        for here, other in zip(np.eye(len(scalars), dtype=bool)[1:], others, strict=True):
            vector = jax.lax.select(here, other, vector)
        parts.insert(0, vector)
    return jax.lax.concatenate(parts, 0)


def _group(leaf: jax.Array) -> str | None:
    """Return the type of the vector that holds this leaf, or None if it stays apart."""
    if not isinstance(leaf.size, int) or leaf.size > routing.LONGEST_JOINED:
        return None
    if jnp.issubdtype(leaf.dtype, jnp.floating):
        return str(leaf.dtype.name)
    whole = leaf.dtype == bool or jnp.issubdtype(leaf.dtype, jnp.signedinteger)
    return str(jax.dtypes.canonicalize_dtype(int).name) if whole else None
