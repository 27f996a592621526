"""Unknowns that lie on manifolds: jaxlie's groups, unit vectors, and a user's own."""

import dataclasses
import sys
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from .records import Record
from .trees import PyTree


class Manifold(Record):
    """An unknown that moves by a retraction. Subclass it, and put an instance anywhere in `x0`.

    Give the subclass a `tangent_shape` and a `retract`. It is a pytree already, and all of its
    attributes must be floating-point arrays.

    >>> import dataclasses
    >>> import jax.numpy as jnp
    >>> import proxlin_jax as pl
    >>> @dataclasses.dataclass
    ... class Shares(pl.Manifold):  # Positive numbers that add up to 1.
    ...     p: jnp.ndarray
    ...     @property
    ...     def tangent_shape(self):
    ...         return (self.p.size - 1,)
    ...     def retract(self, tangent):
    ...         p = self.p * jnp.exp(jnp.append(tangent, 0))
    ...         return Shares(p / p.sum())
    >>> start = Shares(jnp.array([0.5, 0.5]))
    >>> print(pl.least_squares(lambda s: s.p - jnp.array([0.3, 0.9]), start).x.p.round(3))
    [0.2 0.8]
    """

    @property
    def tangent_shape(self) -> tuple[int, ...]:
        """The shape of a tangent vector: a real array, with one entry per degree of freedom."""
        raise TypeError(f"{type(self).__name__} must define `tangent_shape`.")

    def retract(self, tangent: jax.Array) -> Self:
        """Return the point that `tangent` leads to. It must be smooth, and 0 must lead here."""
        raise TypeError(f"{type(self).__name__} must define `retract`.")


@dataclasses.dataclass(frozen=True, eq=False)
class UnitVector(Manifold):
    """An unknown direction. A start of any other length than 1 is normalised.

    >>> import jax.numpy as jnp
    >>> import proxlin_jax as pl
    >>> solution = pl.least_squares(lambda n: n.vector - jnp.array([3, 4]), pl.UnitVector([1, 0]))
    >>> print(solution.x.vector.round(3))
    [0.6 0.8]

    Attributes:
        vector: A real array with a unit vector along its last axis. Any others are batch axes.
    """

    vector: jax.Array

    @property
    def tangent_shape(self) -> tuple[int, ...]:
        """The shape of `vector`, with one entry less along the last axis."""
        *batch, length = jnp.shape(self.vector) or (1,)
        if length < 2 or jnp.iscomplexobj(self.vector):
            raise ValueError(
                "UnitVector: `vector` must be real, with at least 2 entries along its last axis; "
                f"got {jax.typeof(self.vector).str_short()}."
            )
        return (*batch, length - 1)

    def retract(self, tangent: jax.Array) -> Self:
        """Return the inverse stereographic projection of `tangent`, centred on this vector."""
        x = self.vector / jnp.max(jnp.abs(self.vector), axis=-1, keepdims=True)
        x /= jnp.linalg.norm(x, axis=-1, keepdims=True)
        # The reflection along v = x ± eₙ takes the other axes to a basis of the tangent space.
        last = x[..., -1:] + jnp.where(x[..., -1:] < 0, -1, 1)
        along = jnp.sum(x[..., :-1] * tangent, axis=-1, keepdims=True) / jnp.abs(last)
        d = jnp.concatenate([tangent - along * x[..., :-1], -along * last], axis=-1)
        square = jnp.sum(tangent**2, axis=-1, keepdims=True)
        return type(self)(((4 - square) * x + 4 * d) / (4 + square))


def is_group(node: Any) -> bool:
    """Tell whether it is an element of one of jaxlie's groups, without importing jaxlie."""
    return isinstance(node, getattr(sys.modules.get("jaxlie"), "MatrixLieGroup", ()))


def is_manifold(node: Any) -> bool:
    """Tell whether a node of a pytree is a point on a manifold."""
    return isinstance(node, Manifold) or is_group(node)


def unknowns_of(tree: PyTree) -> list[Any]:
    """List a pytree's points on manifolds and its other leaves, in order."""
    return jax.tree.leaves(tree, is_leaf=is_manifold)


def has_manifolds(tree: PyTree) -> bool:
    """Tell whether a pytree holds any point on a manifold."""
    return any(map(is_manifold, unknowns_of(tree)))


def described(tree: PyTree, describe: Callable[[Any], Any]) -> str:
    """Write out a pytree with `describe(leaf)` for each leaf, which a group's `repr` rejects."""

    def text(node: Any) -> Any:
        if not is_group(node):
            return describe(node)
        return _Text(f"{type(node).__name__}({describe(node.parameters())!r})")

    return str(jax.tree.map(text, tree, is_leaf=is_group))


class _Text(str):
    """A string that prints without quotes."""

    __repr__ = str.__str__


def tangent_shape(point: Any) -> tuple[int, ...]:
    """Return the shape of a tangent vector at a point."""
    if is_group(point):
        return (*point.get_batch_axes(), point.tangent_dim)
    shape = point.tangent_shape
    if not (isinstance(shape, tuple) and all(isinstance(size, int) for size in shape)):
        raise TypeError(
            f"{type(point).__name__}: `tangent_shape` must be a tuple of integers, like (3,); got "
            f"{shape!r}."
        )
    return shape


def translation_size(point: Any) -> int:
    """Return how many of a tangent's first entries are a translation. The others are angles."""
    return int(point.space_dim) if is_group(point) and hasattr(point, "translation") else 0


def retracted(point: Any, tangent: jax.Array) -> Any:
    """Return the point to which a tangent vector leads."""
    if not is_group(point):
        moved = point.retract(tangent)
    elif count := translation_size(point):
        rotation = retracted(point.rotation(), tangent[..., count:])
        translation = point.translation() + tangent[..., :count]
        moved = type(point).from_rotation_and_translation(rotation, translation)
    else:
        moved = point.normalize() @ type(point).exp(tangent)
    shapes = [jax.tree.map(jnp.shape, tree) for tree in (point, moved)]
    if jax.tree.flatten(shapes[0]) != jax.tree.flatten(shapes[1]):
        raise TypeError(
            f"{type(point).__name__}: `retract` must return a point of the same class and shapes, "
            f"{shapes[0]}; got {shapes[1]}."
        )
    return jax.tree.map(lambda new, old: new.astype(old.dtype), moved, point)
