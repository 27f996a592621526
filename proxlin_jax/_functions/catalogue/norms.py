"""Norms and their squares."""

import dataclasses

import jax
import jax.numpy as jnp

from ..._core.numerics import divide, norm
from ..._core.records import Requirement, nonnegative
from ..._core.trees import PyTree, broadcast, broadcast_to, per_leaf, ravel, unravel
from ..base import Builtin
from ..entrywise import Entrywise, EntrywisePLQ, ScalarPLQ
from ..plq import PLQ, maximum, stack
from .spectral import require_matrices, shrink_singular_values
from .thresholds import level, shrink, shrink_weighted


@dataclasses.dataclass(frozen=True, eq=False)
class L1Norm(EntrywisePLQ):
    """`Σ weight |y|`."""

    weight: PyTree = 1.0

    _is_coercive = True
    _is_polyhedral = True

    def _requirements(self) -> list[Requirement]:
        return [nonnegative("weight", self.weight)]

    def _scalar_plq(self) -> ScalarPLQ:
        return ScalarPLQ(-self.weight, self.weight)

    def _weights(self, y: PyTree) -> PyTree:
        return broadcast(self.weight, y, "weight")


@dataclasses.dataclass(frozen=True, eq=False)
class SquaredL2(Entrywise):
    """`Σ weight |y|² / 2`."""

    weight: PyTree = 1.0

    _is_quadratic = True
    _is_square = True
    _ignores_zeros = True

    def _requirements(self) -> list[Requirement]:
        return [nonnegative("weight", self.weight)]

    def _entry_value(self, y: jax.Array) -> jax.Array:
        return self.weight * y * y / 2

    def _entry_prox(self, y: jax.Array, t: jax.Array) -> jax.Array:
        return y / (1 + t * self.weight)

    _leaf_prox = _entry_prox

    def _entry_plq(self, y: jax.Array) -> PLQ:
        limit = jnp.where(self.weight > 0, jnp.inf, 0)
        return PLQ.layer(y, -limit, limit, divide(1.0, self.weight))

    def _leaf_change(self, y: jax.Array, step: jax.Array) -> jax.Array:
        return jnp.real(self.weight * (y + step / 2) * jnp.conj(step))

    def _weights(self, y: PyTree) -> PyTree:
        return self._map(lambda f, _: jnp.sqrt(f.weight), y)

    def _smoothness(self, y: PyTree) -> PyTree:
        return broadcast(self.weight, y, "weight")

    def _gradient(self, y: PyTree) -> PyTree:
        return self._map(lambda f, y: f.weight * y, y)


@dataclasses.dataclass(frozen=True, eq=False)
class ElasticNet(Entrywise):
    """`Σ l1 |y| + l2 |y|² / 2`."""

    l1: PyTree = 1.0
    l2: PyTree = 1.0

    def _requirements(self) -> list[Requirement]:
        return [nonnegative("l1", self.l1), nonnegative("l2", self.l2)]

    def _parts(self) -> tuple[L1Norm, SquaredL2]:
        return L1Norm(self.l1), SquaredL2(self.l2)

    def _entry_value(self, y: jax.Array) -> jax.Array:
        sharp, square = self._parts()
        return sharp._entry_value(y) + square._entry_value(y)

    def _entry_prox(self, y: jax.Array, t: jax.Array) -> jax.Array:
        sharp, square = self._parts()
        return square._entry_prox(sharp._entry_prox(y, t), t)

    def _entry_plq(self, y: jax.Array) -> PLQ:
        return stack([part._entry_plq(y) for part in self._parts()])

    def _leaf_change(self, y: jax.Array, step: jax.Array) -> jax.Array:
        sharp, square = self._parts()
        return sharp._leaf_change(y, step) + square._leaf_change(y, step)


@dataclasses.dataclass(frozen=True, eq=False)
class _Weighted(Builtin):
    """A function with one nonnegative parameter, `weight`."""

    weight: PyTree = 1.0

    _is_coercive = True

    def _requirements(self) -> list[Requirement]:
        return [nonnegative("weight", self.weight)]

    def _weights(self, y: PyTree) -> PyTree:
        return broadcast(self.weight, y, "weight")

    def _lipschitz(self, y: PyTree) -> jax.Array:
        return jnp.max(ravel(self._weights(y)))


@dataclasses.dataclass(frozen=True, eq=False)
class L2Norm(_Weighted):
    """`‖weight * y‖`, the Euclidean norm of all entries together."""

    _ignores_zeros = True

    def _value(self, y: PyTree) -> jax.Array:
        return norm(ravel(self._weights(y)) * ravel(y))

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        entries, weight = ravel(y), ravel(self._weights(y))
        if jax.tree_util.all_leaves([self.weight]) and jnp.ndim(self.weight) == 0:
            return unravel(shrink(entries, t * weight[0], norm(entries)), y)
        return unravel(shrink_weighted(entries, weight, t), y)


@dataclasses.dataclass(frozen=True, eq=False)
class LinfNorm(_Weighted):
    """`max(weight * |y|)` over all entries."""

    _ignores_zeros = True
    _is_polyhedral = True

    def _value(self, y: PyTree) -> jax.Array:
        return jnp.max(ravel(self._weights(y)) * jnp.abs(ravel(y)))

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        entries, weight = ravel(y), ravel(self._weights(y))
        heights = weight * jnp.abs(entries)
        cap = level(heights, t, divide(1.0, weight) ** 2)
        cap = jnp.where(cap > 0, cap, 0)
        return unravel(entries * jnp.where(heights > cap, divide(cap, heights), 1), y)

    def _plq(self, y: PyTree) -> PLQ:
        return maximum(ravel(y), ravel(self._weights(y)), absolute=True)


@dataclasses.dataclass(frozen=True, eq=False)
class GroupL2(_Weighted):
    """`Σ weight ‖group‖`, where the groups run along `axis` of each array.

    With the default axis, each row of a matrix is a group, and a vector is one group. `weight` has
    one entry per group.
    """

    axis: int = -1

    _static = ("axis",)

    def _lipschitz(self, y: PyTree) -> jax.Array:
        return norm(ravel(self._weights(y)))

    def _groups(self, y: PyTree) -> list[tuple[jax.Array, jax.Array, jax.Array]]:
        """Return each leaf, with its groups' norms and weights shaped to broadcast against it."""
        groups = []
        for leaf, part in zip(jax.tree.leaves(y), per_leaf(self.weight, y, "weight"), strict=True):
            if not -max(leaf.ndim, 1) <= self.axis < max(leaf.ndim, 1):
                raise ValueError(f"GroupL2: `axis` {self.axis} is not in shape {leaf.shape}.")
            axis = self.axis if leaf.ndim else None
            lengths = norm(leaf, axis, keepdims=True)
            weight = broadcast_to(part, jnp.squeeze(lengths, axis).shape, "weight")
            groups.append((leaf, lengths, weight.reshape(lengths.shape)))
        return groups

    def _value(self, y: PyTree) -> jax.Array:
        return jnp.sum(ravel([weight * lengths for _, lengths, weight in self._groups(y)]))

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        leaves = (shrink(leaf, t * weight, lengths) for leaf, lengths, weight in self._groups(y))
        return jax.tree.unflatten(jax.tree.structure(y), leaves)

    def _weights(self, y: PyTree) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(y), [group[2] for group in self._groups(y)])


@dataclasses.dataclass(frozen=True, eq=False)
class NuclearNorm(_Weighted):
    """`Σ weight ‖matrix‖_*`, the sum of singular values, over the last two axes of each array.

    `weight` has one entry per matrix.
    """

    def _weights(self, y: PyTree) -> PyTree:
        require_matrices(y, "NuclearNorm")
        corners = jax.tree.map(lambda leaf: leaf[..., 0, 0], y)
        return jax.tree.map(lambda w: w[..., None, None], broadcast(self.weight, corners, "weight"))

    def _value(self, y: PyTree) -> jax.Array:
        def weighted(weight: jax.Array, leaf: jax.Array) -> jax.Array:
            return weight[..., 0] * jnp.linalg.svdvals(leaf)

        return jnp.sum(ravel(jax.tree.map(weighted, self._weights(y), y)))

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        return jax.tree.map(
            lambda weight, leaf: shrink_singular_values(leaf, t * weight[..., 0]),
            self._weights(y),
            y,
        )

    def _lipschitz(self, y: PyTree) -> jax.Array:
        return norm(
            ravel(jax.tree.map(lambda w, a: w * min(a.shape[-2:]) ** 0.5, self._weights(y), y))
        )


class _UnitSquaredL2(SquaredL2):
    _static = ("weight",)


class _UnitL1Norm(L1Norm):
    _static = ("weight",)


_UNIT_SQUARES, _UNIT_L1 = _UnitSquaredL2(), _UnitL1Norm()


def with_static_unit_weight(function: Builtin) -> Builtin:
    """Make the commonest losses' weight of 1 a constant, which the compiler can fold away."""
    kind, weight = type(function), getattr(function, "weight", None)
    if kind not in (SquaredL2, L1Norm) or type(weight) is not float or weight != 1:
        return function
    return _UNIT_SQUARES if kind is SquaredL2 else _UNIT_L1
