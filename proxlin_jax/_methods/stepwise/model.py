"""The map `c` with its derivatives, compiled separately from the solver."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from ..._core import routing
from ..._core.arrays import padded_length
from ..._core.counts import tally
from ..._core.layout import Layout
from ..._core.trees import PyTree
from ..._execution.kernel import run_as_one_kernel
from ..._linalg.jacobians import Dense
from ..._linearization.call import Call
from ..._linearization.flattening import layouts_of
from ..._linearization.grey_box import calls_grey_box
from ..._linearization.problem import smooth_map_of
from ..._linearization.smooth_map import SmoothMap
from ..._runtime.cache import PREFIX, SMALL, top_level_jit
from ..._subsolvers.choice import is_small
from ..adaptive.evaluation import Request, evaluate


@dataclasses.dataclass(frozen=True)
class Outline:
    """The shape and dtype of a model's Jacobian, which are all that a pass is compiled for."""

    rows: int
    columns: int
    dtype: np.dtype

    def request_at(self, x: np.ndarray) -> "Query":
        """Return the query for `c` and its Jacobian at `x`, without the Hessian."""
        head = np.concatenate([np.zeros(2), x], dtype=self.dtype)
        return Query(head, np.zeros(self.rows, self.dtype))


class Query(NamedTuple):
    """The model's input, packed into two arrays because each array adds to the cost of a call.

    The model's *answer* is the tuple of `c`, its transposed Jacobian, its Hessian and a tally.

    Attributes:
        head: The `Next` program to call, a flag that asks for the Hessian, and then the point `x`.
        w: The weights in the Hessian of `w·c`.
    """

    head: Any
    w: Any

    @staticmethod
    def head_of(following: jax.Array, hessian: ArrayLike, x: jax.Array) -> jax.Array:
        """Join the parts of `head`."""
        return jnp.concatenate([jnp.stack([following, hessian]).astype(x.dtype), x])


class Answered(SmoothMap):
    """A stand-in for `c` inside a pass. It ignores `x`, and returns the model's answer."""

    is_grey = has_products = False

    def __init__(self, outline: Outline, answer: tuple[Any, ...] | None) -> None:
        x, y = (jax.ShapeDtypeStruct((k,), outline.dtype) for k in (outline.columns, outline.rows))
        super().__init__(lambda _: self._answer[0], x, y)
        self._answer: Any = answer

    def dense(self, x: jax.Array) -> tuple[jax.Array, Dense, jax.Array]:
        """Return the answer's value, Jacobian and tally."""
        c, columns, _, operations = self._answer
        return c, Dense(columns), operations

    quick_dense = dense

    def hessian(self, x: jax.Array, w: jax.Array) -> Any:
        """Return the answer's Hessian."""
        return self._answer[2]


@dataclasses.dataclass(frozen=True)
class CompiledModel:
    """A compiled function from a `Query` to its answer, padded with zeros to `outline.rows`."""

    x_layout: Layout
    y_layout: Layout
    outline: Outline
    function: Callable[..., tuple[jax.Array, ...]]

    @classmethod
    def of(cls, c: Call, x0: PyTree, *, padded: bool) -> Self | None:
        """Return the model from the cache, or None if it is large or lacks a Hessian."""
        (leaves, structure), types = jax.tree.flatten(c), jax.tree.map(_type_of, x0)
        like = tuple(map(jax.typeof, leaves))
        key = cls, structure, like, padded, *jax.tree.leaves(types), jax.tree.structure(types)
        return SMALL.get(key, lambda: [cls._new(structure, leaves, types, padded)])[0]

    def linearized(self, c: Call, x: PyTree) -> tuple[np.ndarray, np.ndarray]:
        """Return `c(x)` as a real vector, and its Jacobian, without padding."""
        request, m = self.outline.request_at(self.x_layout.flatten_on_host(x)), self.y_layout.size
        value, columns, *_ = self.function(*request, *jax.tree.leaves(c))
        return np.asarray(value)[:m], np.asarray(columns).T[:m]

    @classmethod
    def _new(cls, structure: Any, leaves: list[Any], x0: PyTree, padded: bool) -> Self | None:
        traced = jax.jit(lambda x, *a: jax.tree.unflatten(structure, a)(x)).trace(x0, *leaves)
        x_layout, y_layout = layouts_of(x0, traced.out_info)
        m, n, usable = y_layout.size, x_layout.size, []
        if not is_small(m, n) or calls_grey_box(traced.jaxpr.jaxpr):
            return None
        rows = padded_length(m) if padded else m
        outline = Outline(rows if rows * n <= routing.MOST_PADDED_ENTRIES else m, n, x_layout.dtype)

        def model(head: jax.Array, w: jax.Array, *leaves: Any) -> tuple[Any, ...]:
            return run_as_one_kernel(lambda: answer(head, w, leaves))

        def answer(head: jax.Array, w: jax.Array, leaves: tuple[Any, ...]) -> tuple[Any, ...]:
            x, w = head[2:], w[:m]
            c = smooth_map_of(jax.tree.unflatten(structure, leaves), x_layout.unflatten(x), None)[0]
            usable.append(c.has_hessian)
            wanted = head[1] > 0
            value, jacobian, hessian, operations = evaluate(c, Request(x, w, wanted))
            assert jacobian is not None
            padding = (0, outline.rows - m)
            # The pass counts the Hessian's operations itself.
            operations -= tally(wanted, c=1, hvp=n)
            columns = jnp.pad(jacobian[0], [(0, 0), padding])
            return jnp.pad(value, padding), columns, hessian, operations

        model.__name__ = PREFIX + "model"
        function = top_level_jit(model)
        function.trace(*outline.request_at(np.zeros(n)), *leaves)
        return cls(x_layout, y_layout, outline, function) if usable[0] else None


def _type_of(leaf: Any) -> jax.ShapeDtypeStruct:
    """Return a leaf's shape and dtype without its weak type, which the solve drops."""
    kind = jax.typeof(leaf)
    return jax.ShapeDtypeStruct(kind.shape, kind.dtype)
