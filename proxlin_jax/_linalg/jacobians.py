"""The Jacobian of `c` at one point: as products, or as a matrix."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp

from .._core.numerics import magnitude, norm, sum_of_products, totals
from .._tracing.fusion import stored
from .dense import by_column, is_tall
from .sparse import Sparse


class Dense(NamedTuple):
    """An `m` by `n` Jacobian, stored with one row per unknown as LAPACK and `jacfwd` prefer."""

    columns: jax.Array

    @classmethod
    def of(cls, columns: jax.Array) -> Self:
        """Return a matrix that many fused products will read, and must not each compute again."""
        return cls(stored(columns) if is_tall(columns) else columns)

    def jvp(self, u: jax.Array) -> jax.Array:
        """Return `J u`."""
        if is_tall(self.columns):
            return sum_of_products(self.columns, u[:, None], 0)
        return u @ self.columns

    def vjp(self, w: jax.Array) -> jax.Array:
        """Return `Jᵀ w`."""
        if is_tall(self.columns):
            return jnp.stack(totals(*(column * w for column in self.columns)))
        return self.columns @ w

    def scaled(self, scale: jax.Array) -> Self:
        """Return the Jacobian with respect to `scale * x`."""
        return self.of(self.columns * (1 / scale)[:, None])

    def times(self, factor: jax.Array) -> Self:
        """Return `factor * J`."""
        return type(self)(factor * self.columns)

    def column_norms(self, weights: jax.Array) -> jax.Array:
        """Return the norm of each column, with the rows weighted."""
        return magnitude(self.columns * weights, axis=1)

    def row_norms(self) -> jax.Array:
        """Return the norm of each row."""
        return norm(self.columns, axis=0)

    def row_maxima(self) -> jax.Array:
        """Return the largest modulus in each row."""
        sizes = self.absolute().columns
        return functools.reduce(jnp.maximum, sizes) if is_tall(sizes) else jnp.max(sizes, axis=0)

    def minus(self, other: Any) -> Self:
        """Return the difference of two Jacobians."""
        return type(self)(self.columns - other.columns)

    def absolute(self) -> Self:
        """Return `|J|`."""
        return type(self)(by_column(jnp.abs, self.columns))

    def terms(self, x: jax.Array) -> jax.Array:
        """Return `|J| |x|`."""
        return self.absolute().jvp(jnp.abs(x))


@dataclasses.dataclass(frozen=True)
class Products:
    """A Jacobian that is never formed."""

    jvp: Callable[[jax.Array], jax.Array]
    vjp: Callable[[jax.Array], jax.Array]

    def scaled(self, scale: jax.Array) -> Self:
        """Return the Jacobian with respect to `scale * x`."""
        return type(self)(lambda u: self.jvp(u / scale), lambda w: self.vjp(w) / scale)


Matrix: TypeAlias = Dense | Sparse
Jacobian: TypeAlias = Matrix | Products
