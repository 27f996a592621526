"""Sparse Jacobians."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from .._core.numerics import divide, fold
from .indexing import combine_at, take
from .pattern import Pattern


class Sparse(NamedTuple):
    """A Jacobian with the pattern's packed `values`, and its `long` rows."""

    values: jax.Array
    long: jax.Array
    pattern: Pattern

    @classmethod
    def zeros(cls, pattern: Pattern, dtype: np.dtype) -> Self:
        """Return the matrix 0."""
        values = jnp.zeros((pattern.run, *pattern.index.shape), dtype)
        return cls(values, jnp.zeros((pattern.long.size, pattern.shape[1]), dtype), pattern)

    def jvp(self, u: jax.Array) -> jax.Array:
        """Return `J u`."""
        short = self.pattern.row_products(self.values, self.pattern.by_column(u)[None])
        return combine_at(short, self.pattern.long, self.long @ u) if self.long.size else short

    def vjp(self, w: jax.Array) -> jax.Array:
        """Return `Jᵀ w`."""
        return self.pattern.collect(self.values * self.pattern.by_row(w)) + fold(self.long_times(w))

    def long_times(self, weights: jax.Array) -> jax.Array:
        """Return the long rows of `diag(weights) J`."""
        weights = jnp.broadcast_to(weights, self.pattern.shape[:1])
        return self.long * take(weights, self.pattern.long)[:, None]

    def scaled(self, scale: jax.Array) -> Self:
        """Return the Jacobian with respect to `scale * x`."""
        inverse = divide(1.0, scale)
        values = self.values * self.pattern.by_column(inverse)
        return type(self)(values, self.long * inverse, self.pattern)

    def times(self, factor: jax.Array) -> Self:
        """Return `diag(factor) J`."""
        values = self.pattern.by_row(factor) * self.values
        return type(self)(values, self.long_times(factor), self.pattern)

    def column_norms(self, weights: jax.Array) -> jax.Array:
        """Return the norm of each column, with the rows weighted."""
        sizes, units = self.times(weights).absolute(), jnp.ones((), self.values.dtype)
        if units.dtype != jnp.float64:  # The squares could leave the range.
            units = self.pattern.collect(sizes.values, "max")
            units = jnp.maximum(units, jnp.max(sizes.long, axis=0, initial=0))
            sizes = sizes.scaled(units)
        return units * jnp.sqrt(self.pattern.collect(sizes.values**2) + fold(sizes.long**2))

    def minus(self, other: Any) -> Self:
        """Return the difference of two Jacobians."""
        return type(self)(self.values - other.values, self.long - other.long, self.pattern)

    def absolute(self) -> Self:
        """Return `|J|`."""
        return type(self)(jnp.abs(self.values), jnp.abs(self.long), self.pattern)

    def terms(self, x: jax.Array) -> jax.Array:
        """Return `|J| |x|`."""
        return self.absolute().jvp(jnp.abs(x))

    def row_norms(self) -> jax.Array:
        """Return the norm of each row."""
        squares = type(self)(self.values**2, self.long**2, self.pattern)
        return jnp.sqrt(squares.jvp(jnp.ones(self.pattern.shape[1], self.values.dtype)))
