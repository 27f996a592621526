"""Piecewise linear-quadratic functions, in the form that an interior-point method solves."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._core.numerics import divide


class PLQ(NamedTuple):
    """The function of `m` entries, with `P` layers and `k` auxiliary unknowns `τ`,

        f(y) = min_τ  cost·τ + Σ max {w r − smoothing w² / 2 : lower ≤ w ≤ upper},
        r = y − shift − τ·coupling,

    where the sum runs over layers and entries. A limit may be infinite, and a term with
    `lower = upper` is linear. A term with `smoothing = 0` and one infinite limit is an inequality:
    for example, `max(y)` is the least `τ` with `y − τ ≤ 0`.
    """

    shift: jax.Array  # (P, m), as are the next three
    lower: jax.Array
    upper: jax.Array
    smoothing: jax.Array
    coupling: jax.Array  # (k, P, m)
    cost: jax.Array  # (k,)

    @classmethod
    def layer(
        cls,
        y: jax.Array,
        lower: ArrayLike,
        upper: ArrayLike,
        smoothing: ArrayLike = 0.0,
        shift: ArrayLike = 0.0,
    ) -> Self:
        """Make one uncoupled layer over the entries of the array `y`."""
        shift, lower, upper, smoothing = (
            jnp.broadcast_to(jnp.asarray(value, y.dtype), y.shape).reshape(1, -1)
            for value in (shift, lower, upper, smoothing)
        )
        coupling = jnp.zeros((0, 1, y.size), y.dtype)
        return cls(shift, lower, upper, smoothing, coupling, jnp.zeros(0, y.dtype))

    def times(self, factor: jax.Array) -> Self:
        """Return the form of `factor * f`, for a positive scalar."""
        return self._replace(
            lower=self.lower * factor,
            upper=self.upper * factor,
            smoothing=self.smoothing / factor,
            cost=self.cost * factor,
        )


def stack(parts: Sequence[PLQ]) -> PLQ:
    """Return the form of a sum of functions of the same entries."""
    return _join(parts, axis=0)


def concatenate(parts: Sequence[PLQ]) -> PLQ:
    """Return the form of a sum of functions of consecutive runs of entries."""
    layers = max(part.shift.shape[0] for part in parts)

    def pad(array: jax.Array) -> jax.Array:
        widths = [(0, 0)] * (array.ndim - 2) + [(0, layers - array.shape[-2]), (0, 0)]
        return jnp.pad(array, widths)

    return _join([PLQ._make([*map(pad, part[:-1]), part.cost]) for part in parts], axis=1)


def _join(parts: Sequence[PLQ], axis: int) -> PLQ:
    cost = jnp.concatenate([part.cost for part in parts])
    couplings, before = [], 0
    for part in parts:
        after = cost.size - before - part.cost.size
        couplings.append(jnp.pad(part.coupling, [(before, after), (0, 0), (0, 0)]))
        before += part.cost.size
    terms = [jnp.concatenate([part[field] for part in parts], axis) for field in range(4)]
    return PLQ._make([*terms, jnp.concatenate(couplings, axis + 1), cost])


def maximum(y: jax.Array, weight: jax.Array, *, absolute: bool) -> PLQ:
    """Return the form of `max(weight * y)`, or of `max(weight * |y|)`, over a vector."""
    limit = jnp.where(weight > 0, jnp.inf, 0)
    layers = [PLQ.layer(y, 0, limit), PLQ.layer(y, -limit, 0)][: 1 + absolute]
    column = divide(1.0, weight)
    coupling = jnp.stack([column, -column][: 1 + absolute])[None]
    return stack(layers)._replace(coupling=coupling, cost=jnp.any(weight > 0)[None].astype(y.dtype))
