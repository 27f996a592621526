"""The kinks that a step stays on, with a basis that changes by rank-one updates."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp

from ..._core.numerics import epsilon, inner
from ..._linalg.dense import row_of
from .kinks import Kinks

# A slot with no kink is HELD if the step may not move along its direction yet, and FREE if it may.
HELD, FREE = -1, -2


class WorkingSet(NamedTuple):
    """One slot for each unknown, and for each slot a direction `z`.

    Along the direction of a slot with a kink, that kink's residual grows at rate 1, and the
    residuals of the other kinks in the set stay at 0. The free directions keep all those residuals
    at 0, and are orthonormal in the inner product of the model's Hessian `B`.

    Attributes:
        slots: The index of a kink, `HELD` or `FREE`.
        basis: The directions, as rows.
    """

    slots: jax.Array
    basis: jax.Array

    @classmethod
    def of(cls, kinks: Kinks) -> Self:
        """Start with the kinks of `g` that the unknowns are on, and hold the other unknowns."""
        return cls(kinks.resting, jnp.eye(kinks.cost.size, dtype=kinks.cost.dtype))

    def gather(self, values: jax.Array) -> jax.Array:
        """Return the value of each slot's kink, or 0."""
        picked = values.at[self.slots].get(mode="clip", wrap_negative_indices=False)
        return jnp.where(self.slots >= 0, picked, 0)

    def scatter(self, values: jax.Array, others: jax.Array) -> jax.Array:
        """Return `others`, with the entry of each slot's kink replaced by that slot's value."""
        index = jnp.arange(others.size, dtype=jnp.int32)
        for slot, value in zip(self.slots, values, strict=True):
            others = jnp.where(index == slot, value, others)
        return others

    def exchanged(self, kinks: Kinks, index: jax.Array) -> Self:
        """Put a kink in a held slot by Gauss-Jordan elimination, if it is linearly independent."""
        rates = self.basis @ _normal(kinks, index)
        sizes = jnp.where(self.slots == HELD, jnp.abs(rates), 0)
        j = jnp.argmax(sizes)
        pivot, here = row_of(rates, j), jnp.arange(rates.size) == j
        z = row_of(self.basis, j)
        sound = (index >= 0) & (row_of(sizes, j) > epsilon(z) ** 0.75 * jnp.max(jnp.abs(z)))
        shares = jnp.where(sound, (rates - here) / pivot, 0)
        return type(self)(
            jnp.where(here & sound, index, self.slots), self.basis - shares[:, None] * z
        )

    def released(
        self, hessian: jax.Array, j: jax.Array, wanted: jax.Array
    ) -> tuple[Self, jax.Array]:
        """If `wanted`, free slot `j`, making its direction orthonormal by Gram-Schmidt.

        Also return the rate at which its kink's residual grows along the new direction.
        """
        z, here = row_of(self.basis, j), wanted & (jnp.arange(self.slots.size) == j)
        z -= jnp.where(self.slots == FREE, self.basis @ (hessian @ z), 0) @ self.basis
        rate = jax.lax.rsqrt(inner(z, hessian @ z))
        basis = jnp.where(here[:, None], rate * z, self.basis)
        return type(self)(jnp.where(here, FREE, self.slots), basis), rate

    def added(self, kinks: Kinks, index: jax.Array) -> Self:
        """Put a kink in a free slot, unless `index` is negative.

        A Householder reflection turns the free directions so that only the direction of that slot
        changes the kink's residual.
        """
        rates, free = self.basis @ _normal(kinks, index), self.slots == FREE
        crossing = jnp.where(free, rates, 0)
        j = jnp.argmax(jnp.abs(crossing))
        pivot, here = row_of(crossing, j), jnp.arange(rates.size) == j
        square, across = inner(crossing, crossing), crossing @ self.basis
        norm = jnp.sign(pivot) * jnp.sqrt(square)
        mirror = (across + norm * row_of(self.basis, j)) / (square + norm * pivot)
        z = across / square
        basis = self.basis - rates[:, None] * jnp.where(free[:, None], mirror, z)
        basis, sound = jnp.where(here[:, None], z, basis), (index >= 0) & (square > 0)
        return type(self)(
            jnp.where(here & sound, index, self.slots), jnp.where(sound, basis, self.basis)
        )


def _normal(kinks: Kinks, index: jax.Array) -> jax.Array:
    return row_of(kinks.columns, index, axis=1)
