"""Maps made of many components, of which an inner step may touch only a few."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self

import chex
import jax
import jax.numpy as jnp

from .._core.layout import Layout
from .._core.numerics import norm
from .._core.records import Record
from .._core.trees import PyTree, as_inexact
from .._functions.base import Builtin
from .._functions.calculus.average import ComponentSum, one_component
from .._functions.term import Term
from .._tracing.singularities.rewrite import guarded

# The number of components whose Jacobians are formed at once.
_CHUNK = 1024


@dataclasses.dataclass(frozen=True)
class FiniteSum(Record):
    """Pass this as `c` to minimise `g(x) + (1/m) Σ h_i(component(x, *data_i))`.

    Every array in `args` has a leading axis of length `m`, and `data_i` is its entry `i`. `h` acts
    on the output of one component, which may be any pytree. For a different `h_i` in each, give a
    parameter of `h` the same leading axis, as in `Huber(widths)` or `weights * Hinge()`. But if a
    parameter already broadcasts to the output of one component, all components share it.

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
        count: The number `m` of components.
        size: The length of one component's output.
        c: Maps `x` and an index `i` to `c_i(x)`.
        h: Maps an index `i` to `h_i`.
    """

    count: int
    size: int
    c: Callable[[jax.Array, jax.Array], jax.Array]
    h: Callable[[jax.Array], Term]

    @classmethod
    def of(cls, c: FiniteSum, data: PyTree, h: Builtin, x_layout: Layout, y: PyTree) -> Self:
        """Describe a finite sum whose stacked outputs have the shapes of `y`."""
        layout, total = Layout.of(one_component(y), x_layout.dtype), ComponentSum.of(h, y)

        def c_i(x: jax.Array, i: jax.Array) -> jax.Array:
            row = jax.tree.map(lambda leaf: jnp.asarray(leaf)[i], data)
            return layout.flatten(as_inexact(c.component(x_layout.unflatten(x), *row)))

        def h_i(i: jax.Array) -> Term:
            return Term(total.component(i), layout.in_working_precision())

        smooth = guarded(c_i, x_layout.vector(), jax.ShapeDtypeStruct((), jnp.int32))
        return cls(jax.tree.leaves(y)[0].shape[0], layout.size, smooth, h_i)

    def largest_norm(self, x: jax.Array) -> jax.Array:
        """Bound `max ‖∇c_i(x)‖` by the Frobenius norm, which is exact for scalar components."""
        norms = jax.lax.map(
            lambda i: norm(jax.jacrev(self.c)(x, i)), jnp.arange(self.count), batch_size=_CHUNK
        )
        return jnp.max(norms)

    def largest_smoothness(self) -> jax.Array:
        """Return `L_h`, a Lipschitz constant of every `∇h_i`."""
        return jnp.max(jax.vmap(lambda i: self.h(i).smoothness())(jnp.arange(self.count)))

    def gradients(
        self, x: jax.Array, step: jax.Array, indices: jax.Array, baseline: jax.Array | float
    ) -> tuple[jax.Array, jax.Array]:
        """Return `w_i = ∇h_i(c_i(x) + ∇c_i(x) step)`, and the mean `∇c_i(x)ᵀ (w_i − baseline)`."""
        chex.assert_rank(indices, 1)
        y, jvp = jax.linearize(lambda x: jax.vmap(self.c, (None, 0))(x, indices), x)
        w = jax.vmap(lambda i, y: self.h(i).gradient(y))(indices, y + jvp(step))
        return w, jax.linear_transpose(jvp, x)(w - baseline)[0] / indices.size
