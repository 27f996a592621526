"""The Hessian of `w·c(x)`: dense, sparse, or as products."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._core.numerics import divide
from .._runtime.control import when
from .indexing import combine_at, take
from .pattern import Pattern


class Curvature(NamedTuple):
    """A symmetric matrix `H`, which is zero unless `active`.

    Attributes:
        matrix: `H` itself, or with a `pattern` the vector of its entries at the pattern's `places`.
        prepared: A matrix that a dense subsolver computes once for each model. `Direct` stores the
            inverse factor of its whole system, and the others an `R` for which `R Rᵀ` is the convex
            part of `H`.
        direction: A direction in which the model's curvature is −1, if a dense subsolver found one,
            and otherwise 0.
    """

    matrix: jax.Array
    active: jax.Array
    pattern: Pattern | None = None
    prepared: jax.Array | None = None
    direction: jax.Array | None = None

    def times(self, u: jax.Array) -> jax.Array:
        """Return `H u`."""
        if self.pattern is None:
            return self.matrix @ u
        rows, columns = self.pattern.places
        return combine_at(jnp.zeros_like(u), rows, self.matrix * take(u, columns))

    def diagonal(self) -> jax.Array:
        """Return the diagonal of `H`."""
        if self.pattern is None:
            return jnp.diagonal(self.matrix)
        return take(self.matrix, np.flatnonzero(np.equal(*self.pattern.places)))

    def scaled(self, scale: jax.Array) -> Self:
        """Return the Hessian with respect to `scale * x`."""
        # Multiply by reciprocals. XLA would turn `H / a / b` into `H / (a b)`, and `a b` may
        # underflow.
        inverse = divide(1.0, scale)
        if self.pattern is None:
            return self._replace(matrix=self.matrix * inverse * inverse[:, None])
        left, right = (take(inverse, index) for index in self.pattern.places)
        return self._replace(matrix=self.matrix * left * right)


@dataclasses.dataclass(frozen=True)
class HessianProducts:
    """A Hessian `H` that is never formed. It is zero, and costs nothing, unless `active`."""

    product: Callable[[jax.Array], jax.Array]
    active: jax.Array

    def times(self, u: jax.Array) -> jax.Array:
        """Return `H u`, with 0 where that is undefined."""
        image = when(self.active, lambda _: self.product(u), jnp.zeros_like(u))
        return jnp.where(jnp.isfinite(image), image, 0)


@dataclasses.dataclass(frozen=True)
class Hessians:
    """The Hessians of `w·c` for any `w`: `of(w)` multiplies by one. Unless `active`, all are 0."""

    of: Callable[[jax.Array], Callable[[jax.Array], jax.Array]]
    active: jax.Array
