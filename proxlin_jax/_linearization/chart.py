"""Coordinates in which unknowns on manifolds become ordinary ones.

Around an anchor `a`, the coordinates `u` stand for the point `retract(a, u − origin)`. The origin
is not 0, because the methods take `ε |u|` to be the rounding error of an unknown.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._core.manifolds import (
    UnitVector,
    has_manifolds,
    is_group,
    is_manifold,
    retracted,
    tangent_shape,
    translation_size,
    unknowns_of,
)
from .._core.numerics import divide, epsilon, irregular, norm
from .._core.trees import PyTree, children, ravel, real_dtype
from .._functions.base import is_function
from .._functions.calculus.blocks import Blocks, Zero
from .._functions.catalogue.sets import Box
from .._tracing.jaxprs import linearize
from .call import Call, traced_call

# Up to this angle from its anchor, the chart of a group or a unit vector shrinks no direction by
# more than a factor of 5.
_WIDEST_ANGLE = 4.0


class Chart(NamedTuple):
    """A map from coordinates to `x`.

    The coordinates are a pytree like `x`, with an array in place of each point on a manifold.

    Attributes:
        retraction: The function `(anchors, tangents) ↦ points`, on lists.
        origins: The coordinates of the `anchors`.
        is_curved: For each leaf of the coordinates, `()` if it belongs to an anchor and else None.
    """

    retraction: Call
    anchors: list[Any]
    origins: list[Any]
    is_curved: list[tuple[()] | None]

    @classmethod
    def of(cls, x: PyTree) -> Self:
        """Return the chart around `x` with the origin at 0. This compiles nothing."""
        anchors = list(filter(is_manifold, unknowns_of(x)))
        zeros = [
            np.zeros(tangent_shape(anchor), real_dtype(jax.typeof(jax.tree.leaves(anchor)[0])))
            for anchor in anchors
        ]
        is_curved = [() if is_manifold(node) else None for node in unknowns_of(x)]
        return cls(traced_call(_retracted, (anchors, zeros), ()), anchors, zeros, is_curved)

    def __call__(self, u: PyTree) -> PyTree:
        """Return the point that has these coordinates."""
        return self._replaced(u, self.retraction((self.anchors, self._tangents(u))))

    def around(self, x: PyTree) -> Self:
        """Return the chart around another point, with an origin that suits its rounding errors."""
        anchors = self._curved(x)
        zeros = jax.tree.map(jnp.zeros_like, self.origins)
        slopes = linearize(lambda tangents: self.retraction((anchors, tangents)), zeros)
        changes = slopes([jnp.sign(irregular(zero.ravel())).reshape(zero.shape) for zero in zeros])
        return self._replace(anchors=anchors, origins=list(map(_origin, anchors, zeros, changes)))

    def centre(self, x: PyTree) -> PyTree:
        """Return the coordinates of the anchors, with the ordinary unknowns of `x`."""
        return self._replaced(x, self.origins)

    def composed(self, c: Call) -> Call:
        """Return `c` as a function of the coordinates."""
        return Call(_composed, (c, self))

    def as_call(self) -> Call:
        """Return the map from coordinates to points."""
        return Call(_point, (self,))

    def is_regular_at(self, u: PyTree) -> jax.Array:
        """Tell whether `u` is so near the anchors that the chart cannot hide a descent."""
        near = map(_is_near, self.anchors, self._tangents(u), self.origins)
        return jnp.all(jnp.stack(list(near)))

    def _curved(self, tree: PyTree) -> list[Any]:
        pairs = zip(unknowns_of(tree), self.is_curved, strict=True)
        return [node for node, mark in pairs if mark is not None]

    def _tangents(self, u: PyTree) -> list[jax.Array]:
        return jax.tree.map(jnp.subtract, self._curved(u), self.origins)

    def _replaced(self, tree: PyTree, curved: list[Any]) -> PyTree:
        pairs, others = zip(unknowns_of(tree), self.is_curved, strict=True), iter(curved)
        nodes = [node if mark is None else next(others) for node, mark in pairs]
        return jax.tree.unflatten(jax.tree.structure(tree, is_leaf=is_manifold), nodes)


def _retracted(pair: tuple[list[Any], list[jax.Array]]) -> list[Any]:
    return list(map(retracted, *pair))


def _point(u: PyTree, chart: Chart) -> PyTree:
    return chart(u)


def _composed(u: PyTree, c: Call, chart: Chart) -> PyTree:
    return c(chart(u))


def _has_angles(point: Any) -> bool:
    return is_group(point) or type(point) is UnitVector


def _origin(anchor: Any, zero: jax.Array, change: Any) -> jax.Array:
    """Return the size of the anchor in the tangent's units, to serve as the origin.

    `change` is the change of the anchor along a tangent whose entries are ±1.
    """
    if not _has_angles(anchor):
        size = divide(norm(jnp.abs(ravel(anchor))), norm(jnp.abs(ravel(change))))
        return zero + size.astype(zero.dtype)
    if not (count := translation_size(anchor)):
        return zero + 1
    distance = jnp.max(jnp.abs(anchor.translation()), axis=-1, keepdims=True)
    return jnp.where(np.arange(zero.shape[-1]) < count, distance, zero + 1)


def _is_near(anchor: Any, tangent: jax.Array, origin: jax.Array) -> jax.Array:
    if not _has_angles(anchor):
        # A user's retraction may level off anywhere, so only a tiny move is trusted.
        return jnp.all(jnp.abs(tangent) <= epsilon(tangent) ** 0.25 * origin)
    angles = tangent[..., translation_size(anchor) :]
    return jnp.all(jnp.sum(angles**2, axis=-1) <= _WIDEST_ANGLE**2)


def check_no_manifolds(x: PyTree, caller: str) -> None:
    """Raise if `x` holds a point on a manifold, or only warn if all such points are jaxlie's.

    This is for the entry points that would treat the arrays inside a point as ordinary unknowns.
    """
    if not (points := list(filter(is_manifold, unknowns_of(x)))):
        return
    message = (
        f"`{caller}` takes an unknown of type {type(points[0]).__name__} for plain numbers, which "
        "leave its manifold. `solve`, `least_squares` and `minimize` keep it there."
    )
    if not all(map(is_group, points)):
        raise TypeError(message)
    warnings.warn(message, stacklevel=3)


def on_ordinary_unknowns(g: Any, x: PyTree) -> Any:
    """Return `g` in a form that fits the coordinates too, or raise if it acts on a manifold."""
    if g is None or isinstance(g, Zero) or not has_manifolds(x):
        return g
    if isinstance(g, Box):
        return Box(*(_cleared(end, x, _no_bound) for end in (g.lower, g.upper)))
    if isinstance(g, Blocks) and not is_manifold(x):
        return Blocks(_cleared(g.functions, x, on_ordinary_unknowns))
    if isinstance(g, Blocks) and all(isinstance(part, Zero) for part in g._parts):
        return Zero()
    raise _acts_on(x, "`g` acts on", "Give `g` as a pytree like `x0`, with None for that unknown")


def _no_bound(bound: PyTree, x: PyTree) -> None:
    for leaf in jax.tree.leaves(bound):
        if isinstance(leaf, jax.core.Tracer) or not np.all(np.isinf(leaf)):
            remedy = "Give each side as a pytree like `x0`, with None for that unknown"
            raise _acts_on(x, "There are bounds on", remedy)


def _cleared(parameter: PyTree, x: PyTree, clear: Callable[[Any, PyTree], Any]) -> PyTree:
    """Apply `clear` to each part of `parameter` that covers a point on a manifold."""
    if not has_manifolds(x):
        return parameter
    if is_function(parameter) or jax.tree_util.all_leaves([parameter]):
        return clear(parameter, x)
    if is_manifold(x):
        cleared = [clear(part, x) for part in jax.tree.leaves(parameter, is_leaf=is_function)]
        return next(iter(cleared), None)
    (parts, node), branches = children(parameter), children(x)[0]
    if len(parts) != len(branches):
        return parameter  # A later check reports that it does not match `x0`.
    return node.unflatten(_cleared(*pair, clear) for pair in zip(parts, branches, strict=True))


def _acts_on(x: PyTree, what: str, remedy: str) -> ValueError:
    name = type(next(filter(is_manifold, unknowns_of(x)))).__name__
    return ValueError(
        f"{what} an unknown of type {name}, which lies on a manifold. {remedy}. To limit it, add a "
        "residual, or a constraint in `minimize`."
    )
