"""The value and derivatives of `c` at one point, and the scales computed from them."""

import dataclasses
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from .._core.numerics import divide, magnitude, total
from .._functions.term import Term
from .._linalg.curvature import Curvature
from .._linalg.jacobians import Matrix


class Point(NamedTuple):
    """A linearisation point `x`, with `c(x)`.

    Attributes:
        norms: The norm of each column of the Jacobian, with the rows weighted as `h` weighs them.
        jacobian: The matrix itself, unless the solve is matrix-free.
        curvature: The Hessian of `w·c(x)`, unless `c` has none.
    """

    x: jax.Array
    c: jax.Array
    norms: jax.Array
    jacobian: Matrix | None
    curvature: Curvature | None

    @property
    def is_finite(self) -> jax.Array:
        """Whether `c` and its Jacobian are finite."""
        return jnp.isfinite(total(0 * self.c) + total(0 * self.norms))

    def times(self, factor: jax.Array) -> "Point":
        """Return the same point for the map `factor * c`.

        The dual point `w` is taken to grow by `factor` too, so the curvature grows by `factor²`.
        """
        x, c, norms, jacobian, curvature = self
        if curvature is not None:
            curvature = curvature._replace(matrix=factor * curvature.matrix * factor)
        return Point(x, factor * c, factor * norms, jacobian and jacobian.times(factor), curvature)


@dataclasses.dataclass(frozen=True, eq=False)
class Sizes:
    """Typical magnitudes at a point, which make the method's tests independent of units.

    Attributes:
        w: A typical norm of a subgradient of `h`.
        c: A typical norm of the argument of `h`.
        columns: The effect of each unknown on `c`. For unknown `j` it is the norm of column `j` of
            the Jacobian, or `√(|H_jj| c / w)` if that is larger, where `H` is the curvature.
    """

    w: jax.Array
    c: jax.Array
    columns: jax.Array

    def positive(self, columns: jax.Array, x: jax.Array) -> jax.Array:
        """Return `columns`, with each zero replaced by `c / |x_j|`, or by `c` if `x_j` is 0."""
        tiny = float(jnp.finfo(x.dtype).tiny)
        fallback = jnp.maximum(divide(self.c, jnp.abs(x), self.c), tiny)
        return jnp.where(columns > tiny, columns, fallback)


@dataclasses.dataclass(frozen=True, eq=False)
class Scales(Sizes):
    """The `Sizes`, and two vectors with an entry for each entry of `c`.

    Attributes:
        rows: The weight of each entry of `c` in the columns' norms.
        terms: `|J| |x|`, to which the rounding error of each entry of `c` is proportional.
    """

    rows: jax.Array
    terms: jax.Array

    @classmethod
    def at(cls, h: Term, point: Point) -> Self:
        """Compute the scales at `point`."""
        x, c, columns, jacobian, curvature = point
        if jacobian is None:
            terms = divide(magnitude(columns * x) / h.count**0.5, h.weights())
        else:
            terms = jacobian.terms(x)
        w_size, c_size, rows = h.scales_that_count(c, terms)
        if jacobian is not None and h.may_ignore_entries:
            # Give less weight to rows that are far from active. Otherwise a steep one would inflate
            # the scales of the unknowns that it depends on, and they would hardly move.
            columns = jacobian.column_norms(rows)
        if jacobian is not None and h.function._is_square:
            # Leave out of the size of `c` any huge residual that no unknown affects: cap that size
            # at the largest `|J_j|·|∇h(c)| / ‖J_j‖` over the columns `J_j`.
            overlap = jnp.max(divide(jacobian.absolute().vjp(jnp.abs(h.gradient(c))), columns))
            c_size = jnp.where((overlap > 0) & (overlap < c_size), overlap, c_size)
            w_size = c_size / 2
        if curvature is not None:
            curvatures = jnp.sqrt(jnp.abs(curvature.diagonal())) * jnp.sqrt(c_size / w_size)
            columns = jnp.maximum(columns, curvatures)
        return cls(w_size, c_size, columns, rows, terms)
