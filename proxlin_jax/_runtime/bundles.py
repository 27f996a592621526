"""Carrying a pytree between compiled calls in a few arrays, since each adds to a call's cost."""

import dataclasses
import math
from typing import Any, Self

import jax
import jax.numpy as jnp

# Copying a longer array would cost more than passing it.
_LONGEST_JOINED = 128


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Bundle:
    """A pytree, whose small leaves are joined into one vector for each dtype."""

    joined: dict[str, jax.Array]
    apart: list[jax.Array]
    structure: Any = dataclasses.field(metadata={"static": True})
    types: tuple[tuple[tuple[int, ...], str], ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Any) -> Self:
        """Join the leaves of `tree`."""
        leaves, structure = jax.tree.flatten(tree)
        groups: dict[str, list[jax.Array]] = {}
        for leaf in filter(_is_small, leaves):
            groups.setdefault(leaf.dtype.name, []).append(jnp.ravel(leaf))
        return cls(
            {name: jnp.concatenate(group) for name, group in groups.items()},
            [leaf for leaf in leaves if not _is_small(leaf)],
            structure,
            tuple((leaf.shape, leaf.dtype.name) for leaf in leaves),
        )

    def open(self) -> Any:
        """Return the pytree."""
        apart, starts, leaves = iter(self.apart), dict.fromkeys(self.joined, 0), []
        for shape, name in self.types:
            if math.prod(shape) > _LONGEST_JOINED:
                leaves.append(next(apart))
                continue
            start = starts[name]
            starts[name] += math.prod(shape)
            leaves.append(jax.lax.slice(self.joined[name], [start], [starts[name]]).reshape(shape))
        return jax.tree.unflatten(self.structure, leaves)


def _is_small(leaf: Any) -> bool:
    return math.prod(leaf.shape) <= _LONGEST_JOINED
