"""Carrying arbitrary Python values through `jit`: arrays are traced and the rest is static."""

import dataclasses
from typing import Any, Self

import jax

from .conversion import ARRAY_TYPES
from .trees import PyTree


class Static:
    """A value in a compilation cache key, compared by identity if it cannot be hashed."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or (
        isinstance(leaf, ARRAY_TYPES) and leaf.dtype.kind in "biufc"
    )


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Packed:
    """Any pytree, split into the `numbers` that JAX traces and the `rest`, which is static."""

    numbers: list[Any]
    structure: Any = dataclasses.field(metadata={"static": True})
    rest: tuple[Static | None, ...] = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, tree: PyTree, *, trace_floats: bool = True) -> Self:
        """Pack `tree`. Python integers stay static, because they may be shapes or indices."""
        leaves, structure = jax.tree.flatten(tree)
        scalars = (float, complex) if trace_floats else ()
        rest = tuple(
            None if _is_numeric(leaf) or isinstance(leaf, scalars) else Static(leaf)
            for leaf in leaves
        )
        numbers = [leaf for leaf, static in zip(leaves, rest, strict=True) if static is None]
        return cls(numbers, structure, rest)

    def unpack(self) -> PyTree:
        """Return the original pytree, with the current numbers."""
        numbers = iter(self.numbers)
        return self.structure.unflatten(next(numbers) if s is None else s.value for s in self.rest)
