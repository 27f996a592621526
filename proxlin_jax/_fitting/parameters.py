"""How a model's parameters lie in one vector."""

import dataclasses
import itertools
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._core.arrays import is_concrete
from .._core.trees import PyTree


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Parameters:
    """The parameters of a model, each flattened, one after another.

    Attributes:
        keywords: Their names if the model takes them by name, and otherwise None.
        fixed: The entries that are no unknowns of the solve.
        titles: What to call them. Fits that differ only in this can be stacked.
    """

    keywords: tuple[str, ...] | None
    shapes: tuple[tuple[int, ...], ...]
    fixed: tuple[int, ...]
    titles: tuple[str, ...] = dataclasses.field(compare=False)

    @property
    def names(self) -> tuple[str, ...]:
        """A label for each entry."""
        return tuple(
            f"{title}{list(index) or ''}"
            for title, shape in zip(self.titles, self.shapes, strict=True)
            for index in np.ndindex(shape)
        )

    @property
    def spans(self) -> list[range]:
        """The entries of each parameter."""
        ends = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        return [range(*pair) for pair in itertools.pairwise(ends)]

    @property
    def free(self) -> np.ndarray:
        """The entries that are unknowns."""
        return np.delete(np.arange(self.spans[-1].stop), self.fixed)

    def split(self, vector: Any) -> tuple[Any, ...]:
        """Return each parameter's part of the last axis."""
        return tuple(
            vector[..., span.start : span.stop].reshape(vector.shape[:-1] + shape)
            if shape
            else vector[..., span.start]
            for span, shape in zip(self.spans, self.shapes, strict=True)
        )

    def arguments(self, unknowns: jax.Array, start: jax.Array | None) -> tuple[Any, ...]:
        """Return the model's arguments. One that is wholly fixed is never differentiated."""
        if start is None:
            return self.split(unknowns)
        parts = self.spans, self.split(start), self.split(self.whole(unknowns, start))
        return tuple(
            known if set(span) <= set(self.fixed) else moving
            for span, known, moving in zip(*parts, strict=True)
        )

    def whole(self, rows: Any, others: Any) -> Any:
        """Add rows for the fixed entries, from a number or from a vector of all entries."""
        if not self.fixed:
            return rows
        xp = namespace((rows, others))
        shape = (self.spans[-1].stop, *rows.shape[1:])
        others = xp.broadcast_to(xp.asarray(others, rows.dtype), shape)[np.array(self.fixed)]
        return xp.concatenate([xp.asarray(rows), others])[np.argsort([*self.free, *self.fixed])]

    def shaped(self, vector: Any) -> PyTree:
        """Return a vector of all entries in the form of `p0`."""
        vector = namespace(vector).asarray(vector)
        if self.keywords is None:
            return on_device(vector)
        return dict(zip(self.keywords, map(on_device, self.split(vector)), strict=True))

    def flat(self, tree: PyTree) -> Any:
        """Invert `shaped`."""
        if self.keywords is None:
            return tree
        xp, pairs = namespace(tree), zip(self.keywords, self.shapes, self.spans, strict=True)
        parts = ((xp.asarray(tree[name]), len(shape), len(span)) for name, shape, span in pairs)
        return xp.concatenate([a.reshape(*a.shape[: a.ndim - k], n) for a, k, n in parts], axis=-1)


def on_device(array: Any) -> Any:
    """Like `jnp.asarray`, which compiles for each new shape."""
    return array if isinstance(array, jax.Array) else jax.device_put(array)


def namespace(tree: PyTree) -> Any:
    """Return NumPy for known arrays, since it compiles nothing, and otherwise `jax.numpy`."""
    return np if is_concrete(tree) else jnp
