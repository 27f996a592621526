"""Maps made of many components, of which an inner step may touch only a few."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from .._core.layout import Layout
from .._core.numerics import norm
from .._core.records import Record
from .._core.trees import PyTree, as_inexact
from .._functions.base import Builtin
from .._functions.term import Term

# Components whose Jacobians are formed at one time.
_CHUNK = 1024


@dataclasses.dataclass(frozen=True)
class FiniteSum(Record):
    """Pass this as `c` to minimise `g(x) + (1/m) Σ h(component(x, *data_i))`.

    Every array in `args` has a leading axis of length `m`, and `data_i` is its entry `i`. `h` acts
    on the output of one component, which may be any pytree.

    Attributes:
        component: The smooth function `c_i(x, *data_i)`.
    """

    component: Callable[..., PyTree]

    def __call__(self, x: PyTree, *data: Any) -> PyTree:
        """Evaluate every component."""
        shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(data)]
        if len({shape[:1] for shape in shapes}) != 1 or not shapes[0]:
            raise ValueError(
                "A `FiniteSum` needs `args` whose arrays all have the same leading axis, with one "
                f"entry per component; got shapes {shapes}. Let `component` capture shared values."
            )
        return jax.vmap(lambda *row: self.component(x, *row))(*data)


@dataclasses.dataclass(frozen=True, eq=False)
class Components:
    """A finite sum on real vectors.

    Attributes:
        c: Maps `x` and an index to that component's output.
        h: The function of one component's output.
    """

    count: int
    c: Callable[[jax.Array, jax.Array], jax.Array]
    h: Term

    @classmethod
    def of(cls, c: FiniteSum, data: PyTree, h: Builtin, x_layout: Layout, y: PyTree) -> Self:
        """Describe a finite sum whose stacked outputs have the shapes of `y`."""
        one = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), y)
        layout = Layout.of(one, x_layout.dtype)

        def component(x: jax.Array, i: jax.Array) -> jax.Array:
            row = jax.tree.map(lambda leaf: jnp.asarray(leaf)[i], data)
            return layout.flatten(as_inexact(c.component(x_layout.unflatten(x), *row)))

        count = jax.tree.leaves(y)[0].shape[0]
        return cls(count, component, Term(h, layout.in_working_precision()))

    def largest_norm(self, x: jax.Array) -> jax.Array:
        """Bound `max ‖∇c_i(x)‖` by the Frobenius norm, which is exact for scalar components."""
        norms = jax.lax.map(
            lambda i: norm(jax.jacrev(self.c)(x, i)), jnp.arange(self.count), batch_size=_CHUNK
        )
        return jnp.max(norms)

    def slopes(
        self, x: jax.Array, step: jax.Array, indices: jax.Array, baseline: jax.Array | float
    ) -> tuple[jax.Array, jax.Array]:
        """Return `w_i = ∇h(c_i(x) + ∇c_i(x) step)`, and the mean of `∇c_i(x)ᵀ (w_i − baseline)`."""
        y, push = jax.linearize(lambda x: jax.vmap(self.c, (None, 0))(x, indices), x)
        w = jax.vmap(self.h.gradient)(y + push(step))
        return w, jax.linear_transpose(push, x)(w - baseline)[0] / indices.size
