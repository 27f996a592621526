"""The map between a user's pytree and the real vector that the kernels work on."""

import dataclasses
import math
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np

from .trees import PyTree, broadcast, complex_dtype


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each entry of a pytree lies in a real vector of type `dtype`.

    A complex leaf takes two consecutive slices: its real parts, then its imaginary parts.
    """

    structure: Any
    leaves: tuple[jax.ShapeDtypeStruct, ...]
    dtype: np.dtype

    @classmethod
    def of(cls, tree: PyTree, dtype: np.dtype) -> Self:
        """Describe `tree`, whose leaves need only a shape and a dtype."""
        leaves, structure = jax.tree.flatten(tree)
        return cls(structure, tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in leaves), dtype)

    @property
    def size(self) -> int:
        """The length of the real vector."""
        return sum(math.prod(leaf.shape) * _parts(leaf) for leaf in self.leaves)

    def in_working_precision(self) -> Self:
        """Return this layout with every leaf in the precision of the vector."""
        dtypes = {1: self.dtype, 2: complex_dtype(self.dtype)}
        leaves = tuple(jax.ShapeDtypeStruct(a.shape, dtypes[_parts(a)]) for a in self.leaves)
        return dataclasses.replace(self, leaves=leaves)

    def like(self) -> PyTree:
        """Return the pytree's shapes and dtypes."""
        return self.structure.unflatten(self.leaves)

    def vector(self) -> jax.ShapeDtypeStruct:
        """Return the vector's shape and dtype."""
        return jax.ShapeDtypeStruct((self.size,), self.dtype)

    def zeros(self) -> jax.Array:
        """Return the zero vector."""
        return jnp.zeros(self.size, self.dtype)

    def flatten(self, tree: PyTree) -> jax.Array:
        """Pack a pytree into the vector."""
        return self._join(self._real_runs(tree, jnp), jnp)

    def flatten_on_host(self, tree: PyTree) -> np.ndarray:
        """Pack a pytree into the vector in NumPy, which needs no compilation."""
        return cast(np.ndarray, self._join(self._real_runs(tree, np), np))

    def unflatten(self, vector: Any) -> PyTree:
        """Unpack the vector, keeping any leading batch axes. NumPy input gives NumPy leaves."""
        join = (lambda a, b: a + 1j * b) if isinstance(vector, np.ndarray) else jax.lax.complex
        values = [
            (join(*runs) if len(runs) == 2 else runs[0]).astype(leaf.dtype)
            for runs, leaf in zip(self._runs(vector), self.leaves, strict=True)
        ]
        return self.structure.unflatten(values)

    def spread(self, numbers: PyTree) -> jax.Array:
        """Pack one real number per entry, repeating it for both parts of a complex entry."""
        values = jax.tree.leaves(broadcast(numbers, self.like(), "numbers"))
        pairs = zip(values, self.leaves, strict=True)
        return self._join([value for value, leaf in pairs for _ in range(_parts(leaf))], jnp)

    def gather(self, vector: jax.Array) -> PyTree:
        """Invert `spread`, taking the larger of a complex entry's two numbers."""
        return self.structure.unflatten([jnp.maximum(r[0], r[-1]) for r in self._runs(vector)])

    def _real_runs(self, tree: PyTree, xp: Any) -> list[Any]:
        runs = []
        for value, leaf in zip(self.structure.flatten_up_to(tree), self.leaves, strict=True):
            value = xp.asarray(value)
            runs += [xp.real(value), xp.imag(value)] if _parts(leaf) == 2 else [xp.real(value)]
        return runs

    def _join(self, runs: list[Any], xp: Any) -> jax.Array:
        flat = [xp.ravel(run).astype(self.dtype) for run in runs]
        return cast(jax.Array, xp.concatenate(flat))

    def _runs(self, vector: jax.Array) -> list[list[jax.Array]]:
        runs: list[list[jax.Array]] = []
        start = 0
        for leaf in self.leaves:
            size, shape = math.prod(leaf.shape), vector.shape[:-1] + leaf.shape
            starts = [start + part * size for part in range(_parts(leaf))]
            runs.append([vector[..., s : s + size].reshape(shape) for s in starts])
            start += size * _parts(leaf)
        return runs


def _parts(leaf: jax.ShapeDtypeStruct) -> int:
    return 2 if jnp.issubdtype(leaf.dtype, jnp.complexfloating) else 1
