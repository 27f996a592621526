"""Convex sets, as functions that are 0 inside and infinite outside."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ..._core.numerics import divide, epsilon, norm
from ..._core.records import Requirement, nonnegative
from ..._core.trees import PyTree, is_complex, ravel, unravel
from ..base import Builtin, scalar
from ..entrywise import Entrywise
from ..plq import PLQ, stack
from .spectral import adjoint, positive_part, require_matrices
from .thresholds import onto_simplex


def _require_real(y: PyTree, function: Builtin) -> None:
    if is_complex(y):
        raise TypeError(
            f"{type(function).__name__} needs real entries, but got complex ones. Use `L2Ball` or "
            "`L1Ball` to bound moduli, or keep real and imaginary parts as separate real arrays."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class _Set(Builtin):
    """A set, given by its projection. Points within rounding error of it count as inside."""

    _is_set = True

    def _value(self, y: PyTree) -> jax.Array:
        entries = ravel(y)
        slack = 16 * entries.size**0.5 * epsilon(entries) * norm(entries)
        inside = norm(entries - ravel(self._project(y))) <= slack
        return jnp.where(inside, jnp.zeros_like(slack), jnp.inf)

    def _project(self, y: PyTree) -> PyTree:
        return self._prox(y, 1.0)

    def _change(self, y: PyTree, step: PyTree, moved: PyTree) -> jax.Array:
        return jnp.zeros_like(jnp.real(ravel(y)), shape=())


@dataclasses.dataclass(frozen=True, eq=False)
class Box(_Set, Entrywise):
    """`lower ≤ y ≤ upper`. Bounds may be infinite or equal, and None means no bound."""

    lower: PyTree = -jnp.inf
    upper: PyTree = jnp.inf

    _is_polyhedral = True

    def __post_init__(self) -> None:
        for name, missing in (("lower", -jnp.inf), ("upper", jnp.inf)):
            vars(self)[name] = jax.tree.map(
                lambda bound, missing=missing: missing if bound is None else bound,
                vars(self)[name],
                is_leaf=lambda bound: bound is None,
            )
        super().__post_init__()

    def _requirements(self) -> list[Requirement]:
        def ordered(lower: Any, upper: Any) -> Any:
            return (lower <= upper) & (lower < jnp.inf) & (upper > -jnp.inf)

        ends = self.lower, self.upper
        return [Requirement("`lower` must not exceed `upper`", ordered, ends, True)]

    _value = Entrywise._value

    def _entry_value(self, y: jax.Array) -> jax.Array:
        _require_real(y, self)
        return jnp.where((self.lower <= y) & (y <= self.upper), jnp.zeros_like(y), jnp.inf)

    def _entry_prox(self, y: jax.Array, t: jax.Array) -> jax.Array:
        _require_real(y, self)
        return jnp.where(y <= self.lower, self.lower, jnp.where(y >= self.upper, self.upper, y))

    _leaf_value = _entry_value
    _leaf_prox = _entry_prox

    def _entry_plq(self, y: jax.Array) -> PLQ:
        # Treat equal bounds as one equation, since two inequalities would leave no interior point.
        fixed = self.lower == self.upper
        below, above = jnp.isfinite(self.lower), jnp.isfinite(self.upper) & ~fixed

        def limit(present: jax.Array) -> jax.Array:
            return jnp.where(present, jnp.inf, 0)

        return stack(
            [
                PLQ.layer(y, -limit(below), limit(fixed), shift=jnp.where(below, self.lower, 0)),
                PLQ.layer(y, 0, limit(above), shift=jnp.where(above, self.upper, 0)),
            ]
        )


class NonNegative(Box):
    """`y ≥ 0`."""

    def __init__(self) -> None:
        super().__init__(0.0, jnp.inf)


@dataclasses.dataclass(frozen=True, eq=False)
class Simplex(_Set):
    """`y ≥ 0` and `Σ y = total`, over all entries together."""

    total: ArrayLike = 1.0

    def _requirements(self) -> list[Requirement]:
        return [nonnegative("total", self.total)]

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        _require_real(y, self)
        return unravel(onto_simplex(ravel(y), scalar("total", self.total, y)), y)


@dataclasses.dataclass(frozen=True, eq=False)
class _Ball(_Set):
    radius: ArrayLike = 1.0

    def _requirements(self) -> list[Requirement]:
        return [Requirement("`radius` must be nonnegative", lambda r: r >= 0, (self.radius,), True)]


@dataclasses.dataclass(frozen=True, eq=False)
class L1Ball(_Ball):
    """`Σ |y| ≤ radius`, over all entries together."""

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        entries, radius = ravel(y), scalar("radius", self.radius, y)
        moduli = jnp.abs(entries)
        outside = jnp.sum(moduli) >= radius
        shrunk = divide(entries, moduli) * onto_simplex(moduli, jnp.where(outside, radius, 1))
        return unravel(jnp.where(outside, shrunk, entries), y)


@dataclasses.dataclass(frozen=True, eq=False)
class L2Ball(_Ball):
    """`‖y‖ ≤ radius`, over all entries together."""

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        entries, radius = ravel(y), scalar("radius", self.radius, y)
        length = norm(entries)
        outside = length >= radius
        factor = jnp.where(outside, divide(jnp.where(outside, radius, 0), length), 1)
        return unravel(entries * factor, y)


@dataclasses.dataclass(frozen=True, eq=False)
class SecondOrderCone(_Set):
    """`‖y[..., 1:]‖ ≤ y[..., 0]`: one cone along the last axis of each array."""

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        _require_real(y, self)

        def project(leaf: jax.Array) -> jax.Array:
            cones = jnp.atleast_1d(leaf)
            height, base = cones[..., :1], cones[..., 1:]
            radius = norm(base, -1, keepdims=True)
            rim = jnp.where(radius > -height, (height + radius) / 2, 0)
            boundary = jnp.concatenate([rim, base * divide(rim, radius)], -1)
            return jnp.where(radius <= height, cones, boundary).reshape(leaf.shape)

        return jax.tree.map(project, y)


@dataclasses.dataclass(frozen=True, eq=False)
class PSDCone(_Set):
    """Symmetric or Hermitian positive semidefinite matrices in the last two axes of each array."""

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        require_matrices(y, "PSDCone", square=True)

        def hermitian(a: jax.Array) -> jax.Array:
            return (a + adjoint(a)) / 2

        return jax.tree.map(lambda leaf: hermitian(positive_part(hermitian(leaf))), y)
