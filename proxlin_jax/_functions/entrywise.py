"""Bases for sums of functions of one entry each."""

import abc
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp

from .._core.numerics import divide, norm, total
from .._core.trees import PyTree, broadcast, ravel
from .base import Builtin
from .plq import PLQ, concatenate


@dataclasses.dataclass(frozen=True, eq=False)
class Entrywise(Builtin):
    """A sum over entries, each with its own parameters.

    A subclass defines the function of one real array, with every parameter already broadcast to
    that array. On complex entries it acts on the modulus.
    """

    separable = True

    @abc.abstractmethod
    def _entry_value(self, y: jax.Array) -> jax.Array: ...

    @abc.abstractmethod
    def _entry_prox(self, y: jax.Array, t: jax.Array) -> jax.Array: ...

    def _entry_plq(self, y: jax.Array) -> PLQ | None:
        return None

    def _each(self, rule: Callable[..., Any], y: PyTree, *others: PyTree) -> list[Any]:
        """Call `rule(f, leaf, *other_leaves)` for each leaf of `y`.

        `f` is this function with its parameters broadcast to that leaf.
        """
        names = tuple(vars(self))
        fields = [broadcast(vars(self)[name], y, name) for name in names]
        columns = zip(*map(jax.tree.leaves, (y, *others, *fields)), strict=True)
        count = 1 + len(others)
        return [rule(self._unflatten((names, ()), c[count:]), *c[:count]) for c in columns]

    def _map(self, rule: Callable[..., jax.Array], y: PyTree, *others: PyTree) -> PyTree:
        return jax.tree.unflatten(jax.tree.structure(y), self._each(rule, y, *others))

    def _value(self, y: PyTree) -> jax.Array:
        return total(ravel(self._each(type(self)._leaf_value, y)))

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        return self._map(type(self)._leaf_prox, y, broadcast(t, y, "t"))

    def _change(self, y: PyTree, step: PyTree, moved: PyTree) -> jax.Array:
        return total(ravel(self._each(type(self)._leaf_change, y, step)))

    def _plq(self, y: PyTree) -> PLQ | None:
        parts = self._each(type(self)._entry_plq, y)
        return None if any(part is None for part in parts) else concatenate(parts)

    def _leaf_value(self, y: jax.Array) -> jax.Array:
        return self._entry_value(jnp.abs(y) if jnp.iscomplexobj(y) else y)

    def _leaf_prox(self, y: jax.Array, t: jax.Array) -> jax.Array:
        if not jnp.iscomplexobj(y):
            return self._entry_prox(y, t)
        modulus = self._entry_prox(jnp.abs(y), t)
        return y * divide(jnp.where(modulus > 0, modulus, 0), jnp.abs(y))

    def _leaf_change(self, y: jax.Array, step: jax.Array) -> jax.Array:
        return self._leaf_value(y + step) - self._leaf_value(y)


class ScalarPLQ(NamedTuple):
    """The function `max {w y − smoothing w² / 2 : lower ≤ w ≤ upper}` of each entry `y`."""

    lower: Any
    upper: Any
    smoothing: Any = 0.0

    def at(self, y: jax.Array, t: Any = 0.0) -> jax.Array:
        """Return the maximising `w` with `t` added to the smoothing: the slope at `prox(y, t)`."""
        smoothing = self.smoothing + t
        if jnp.iscomplexobj(y):
            outside = jnp.abs(y) > smoothing * self.upper
            return y * jnp.where(outside, divide(self.upper, jnp.abs(y)), divide(1.0, smoothing))
        if isinstance(smoothing, float) and smoothing == 0:
            return jnp.where(y < 0, self.lower, jnp.where(y > 0, self.upper, jnp.zeros_like(y)))
        inner = jnp.where(y > smoothing * self.upper, self.upper, divide(y, smoothing))
        return jnp.where(y < smoothing * self.lower, self.lower, inner)


@dataclasses.dataclass(frozen=True, eq=False)
class EntrywisePLQ(Entrywise):
    """An entrywise function given by its `ScalarPLQ`, whose limits must enclose 0."""

    _ignores_zeros = True

    @abc.abstractmethod
    def _scalar_plq(self) -> ScalarPLQ: ...

    def _entry_value(self, y: jax.Array) -> jax.Array:
        form = self._scalar_plq()
        w = form.at(y)
        return w * (y - form.smoothing * w / 2)

    def _entry_prox(self, y: jax.Array, t: jax.Array) -> jax.Array:
        lower, upper, smoothing = self._scalar_plq()
        # `y − t w` is equal, but rounding would leave small numbers where this gives exact zeros.
        inner = jnp.where(
            y > (smoothing + t) * upper, y - t * upper, y * divide(smoothing, smoothing + t)
        )
        return jnp.where(y < (smoothing + t) * lower, y - t * lower, inner)

    def _entry_plq(self, y: jax.Array) -> PLQ:
        return PLQ.layer(y, *self._scalar_plq())

    def _leaf_change(self, y: jax.Array, step: jax.Array) -> jax.Array:
        if jnp.iscomplexobj(y):
            moduli = jnp.abs(y + step) + jnp.abs(y)
            y, step = jnp.abs(y), divide(jnp.real(jnp.conj(2 * y + step) * step), moduli)
        form = self._scalar_plq()
        old, new = form.at(y), form.at(y + step)
        return new * step + (new - old) * (y - form.smoothing * (new + old) / 2)

    def _moreau(self, y: PyTree, shift: PyTree, t: PyTree) -> tuple[PyTree, PyTree]:
        def slope(f: Self, y: jax.Array, t: jax.Array) -> jax.Array:
            return f._scalar_plq().at(y, t)

        moved = jax.tree.map(jnp.add, y, shift)
        return self._prox(moved, t), self._map(slope, moved, broadcast(t, y, "t"))

    def _lipschitz(self, y: PyTree) -> jax.Array:
        def steepest(f: Self, y: jax.Array) -> jax.Array:
            lower, upper, _ = f._scalar_plq()
            return jnp.broadcast_to(jnp.maximum(-lower, upper), y.shape)

        return norm(ravel(self._each(steepest, y)))

    def _gradient(self, y: PyTree) -> PyTree:
        return self._map(lambda f, y: f._scalar_plq().at(y), y)
