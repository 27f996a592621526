"""Norms and their squares."""

import dataclasses

import jax
import jax.numpy as jnp

from .._core.numerics import divide
from .._core.trees import PyTree, broadcast
from .base import Requirement, nonnegative
from .entrywise import Entrywise, Sloped, Slopes
from .pieces import Pieces


@dataclasses.dataclass(frozen=True, eq=False)
class L1Norm(Sloped):
    """`Σ weight |y|`."""

    weight: PyTree = 1.0

    def _requirements(self) -> list[Requirement]:
        return [nonnegative("weight", self.weight)]

    def _slopes(self) -> Slopes:
        return Slopes(-self.weight, self.weight)

    def _weights(self, y: PyTree) -> PyTree:
        return broadcast(self.weight, y, "weight")


@dataclasses.dataclass(frozen=True, eq=False)
class SquaredL2(Entrywise):
    """`Σ weight |y|² / 2`."""

    weight: PyTree = 1.0

    _is_quadratic = True
    _is_square = True

    def _requirements(self) -> list[Requirement]:
        return [nonnegative("weight", self.weight)]

    def _entry_value(self, y: jax.Array) -> jax.Array:
        return self.weight * y * y / 2

    def _entry_prox(self, y: jax.Array, t: jax.Array) -> jax.Array:
        return y / (1 + t * self.weight)

    _leaf_prox = _entry_prox

    def _entry_pieces(self, y: jax.Array) -> Pieces:
        limit = jnp.where(self.weight > 0, jnp.inf, 0)
        return Pieces.layer(y, -limit, limit, divide(1.0, self.weight))

    def _leaf_change(self, y: jax.Array, step: jax.Array) -> jax.Array:
        return jnp.real(self.weight * (y + step / 2) * jnp.conj(step))

    def _weights(self, y: PyTree) -> PyTree:
        return self._map(lambda f, _: jnp.sqrt(f.weight), y)

    def _smoothness(self, y: PyTree) -> PyTree:
        return broadcast(self.weight, y, "weight")

    def _gradient(self, y: PyTree) -> PyTree:
        return self._map(lambda f, y: f.weight * y, y)
