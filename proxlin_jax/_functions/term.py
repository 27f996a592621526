"""A convex function of a pytree, adapted to the real vectors that the solver works on."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._core.layout import Layout
from .._core.numerics import divide, epsilon, magnitude, typical
from .._core.trees import PyTree, is_complex
from .base import ConvexFunction
from .plq import PLQ

# `scales_that_count` lowers an entry's weight until its weighted size is at most this many times
# the size of the entries that affect the value.
_LONGEST_SLACK = 100.0


@dataclasses.dataclass(frozen=True, eq=False)
class Term:
    """`h` or `g`, acting on the real vectors of `layout`.

    A step size `t` is a scalar, or a vector returned by `tie`.
    """

    function: ConvexFunction
    layout: Layout

    @functools.cached_property
    def _like(self) -> PyTree:
        return self.layout.like()

    def _zeros(self) -> PyTree:
        return self.layout.unflatten(self.layout.zeros())

    @functools.cached_property
    def is_smooth(self) -> bool:
        """Whether the function has a Lipschitz gradient."""
        return jax.eval_shape(self.function._smoothness, self._like) is not None

    @functools.cached_property
    def is_plq(self) -> bool:
        """Whether the function is piecewise linear-quadratic."""
        real = not is_complex(self._like)
        return real and jax.eval_shape(self.function._plq, self._like) is not None

    @property
    def is_polyhedral(self) -> bool:
        """Whether the function is piecewise linear."""
        return self.function._is_polyhedral and self.is_plq

    @property
    def count(self) -> int | jax.Array:
        """The number of entries."""
        return self.layout.size

    @property
    def is_diagonal(self) -> bool:
        """Whether the proximal map treats each number of the vector on its own."""
        function = self.function
        return function._is_quadratic or (function._is_entrywise and not is_complex(self._like))

    def value(self, y: jax.Array) -> jax.Array:
        """Return `f(y)`."""
        return jnp.asarray(self.function(self.layout.unflatten(y)), y.dtype)

    def change(self, y: jax.Array, step: jax.Array) -> jax.Array:
        """Return `f(y + step) − f(y)`, to the accuracy of `step` where the function allows."""
        return self._change(y, step, y + step)

    def value_inside(self, x: jax.Array) -> jax.Array:
        """Return `f(x)` at a point that `prox` produced.

        Rounding can leave such a point just outside a user's set, so infinity is replaced by 0.
        """
        value = self.value(x)
        return jnp.where(jnp.isposinf(value), 0, value)

    def change_inside(self, x: jax.Array, z: jax.Array) -> jax.Array:
        """Return `f(z) − f(x)` for two points that `prox` produced."""
        change = self._change(x, z - x, z)
        return jnp.where(jnp.isfinite(change), change, self.value_inside(z) - self.value_inside(x))

    def _change(self, *vectors: jax.Array) -> jax.Array:
        change = self.function._change(*map(self.layout.unflatten, vectors))
        return jnp.asarray(change, self.layout.dtype)

    def prox(self, y: jax.Array, t: ArrayLike) -> jax.Array:
        """Return the proximal point of `y`."""
        return self.layout.flatten(self.function.prox(self.layout.unflatten(y), self._step(t)))

    def moreau(self, y: jax.Array, shift: jax.Array, t: ArrayLike) -> tuple[jax.Array, jax.Array]:
        """Write `y + shift` as `p + t w`, with `w` a subgradient at `p`, and return `(p, w)`."""
        unflatten, flatten = self.layout.unflatten, self.layout.flatten
        p, w = self.function._moreau(unflatten(y), unflatten(shift), self._step(t))
        return flatten(p), flatten(w)

    def project(self, y: jax.Array) -> jax.Array:
        """Return the point of the domain nearest to `y`."""
        return self.layout.flatten(self.function._project(self.layout.unflatten(y)))

    def gradient(self, y: jax.Array) -> jax.Array:
        """Return the gradient of a smooth function."""
        return self.layout.flatten(self.function._gradient(self.layout.unflatten(y)))

    def subgradient_near(self, y: jax.Array) -> jax.Array:
        """Return a subgradient at a point that is near `y`, relative to the size of `y`."""
        if self.is_smooth:
            return self.gradient(y)
        w_size, c_size = self.typical_scales(y)
        return self.moreau(y, jnp.zeros_like(y), c_size / w_size)[1]

    def smoothness(self) -> jax.Array:
        """Return a diagonal bound on the Hessian of a smooth function."""
        return self.layout.spread(self.function._smoothness(self._zeros()))

    def lipschitz(self) -> jax.Array | None:
        """Return a Lipschitz constant of the function, if one is known."""
        constant = self.function._lipschitz(self._zeros())
        return None if constant is None else jnp.asarray(constant, self.layout.dtype)

    def weights(self) -> jax.Array:
        """Return factors that bring the entries to common units; 0 marks an ignored entry."""
        return self.layout.spread(self.function._weights(self._zeros()))

    def plq(self) -> PLQ:
        """Return the form of a function that `is_plq`."""
        form = self.function._plq(self._zeros())
        assert form is not None
        return form

    def tie(self, t: jax.Array) -> jax.Array:
        """Return step sizes near `t` that `prox` accepts.

        Entries that must share one step size get the geometric mean of theirs.
        """
        return self.layout.spread(self.function._steps(self.layout.gather(t), typical))

    def typical_scales(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Return typical norms of a subgradient and of the argument, at the scale of `y`.

        Both are Euclidean norms over the entries, in the units set by `weights`.
        """
        weights = self.weights()
        if self.function._is_square:
            c_size = magnitude(weights * y)
            c_size = jnp.where(c_size > 0, c_size, 1)
            return c_size / 2, c_size
        size = typical(weights * y)
        probe, zero = divide(size, weights), jnp.zeros_like(y)
        rise = jnp.maximum(self.change(zero, probe), self.change(zero, -probe))
        c_size = size * self.count**0.5
        w_size = rise / c_size
        return jnp.where((w_size > 0) & jnp.isfinite(w_size), w_size, 1), c_size

    def scales_that_count(
        self, y: jax.Array, terms: jax.Array
    ) -> tuple[jax.Array, jax.Array, jax.Array]:
        """Return `typical_scales` and `weights`, capped so that inactive entries cannot dominate.

        An inactive entry may be huge and yet not affect the value, like −1e30 in a maximum. `terms`
        is `|J| |x|`, the size of the terms that add up to each entry of `y`.
        """
        (w_size, c_size), weights = self.typical_scales(y), self.weights()
        if self.function._is_square:
            return w_size, c_size, weights
        # Estimate the size of the active entries as `|f(y) − f(0)| / w_size`. Cancellation can make
        # that too small, so take at least the size of the smallest entry.
        least = jnp.min(jnp.where(weights > 0, weights * (jnp.abs(y) + terms), jnp.inf))
        length = jnp.maximum(jnp.abs(self.value(y) - self.value(jnp.zeros_like(y))) / w_size, least)
        length = jnp.where(length > 0, length, 1)
        if self.function._has_linear_part:
            # The value of a linear part may be near 0 by chance, so use a much higher cap.
            return w_size, jnp.fmin(c_size, length * epsilon(y) ** -0.75), weights
        if self.may_ignore_entries:
            weights = jnp.fmin(weights, _LONGEST_SLACK * length / jnp.abs(y))
        return w_size, jnp.fmin(c_size, length * epsilon(y) ** (-1 / 3)), weights

    @property
    def may_ignore_entries(self) -> bool:
        """Whether an entry can be huge without affecting the value, as in a maximum or a hinge."""
        return not (self.function._is_coercive or self.function._has_linear_part)

    def _step(self, t: ArrayLike) -> PyTree:
        if jnp.ndim(t) == 0:
            return t
        return self.function._steps(self.layout.gather(jnp.asarray(t)), jnp.max)


@dataclasses.dataclass(frozen=True, eq=False)
class PaddedTerm(Term):
    """A function that `_ignores_zeros`, of a vector whose entries from `length` on are all 0."""

    length: jax.Array

    @property
    def count(self) -> jax.Array:
        """The number of entries, not counting the padding."""
        return self.length.astype(self.layout.dtype)

    def weights(self) -> jax.Array:
        """Return the function's weights, with 0 for the padding."""
        return self._masked(super().weights())

    def plq(self) -> PLQ:
        """Return the piecewise linear-quadratic form, with zero terms for the padding."""
        form = super().plq()
        lower, upper, coupling = map(self._masked, (form.lower, form.upper, form.coupling))
        return form._replace(lower=lower, upper=upper, coupling=coupling)

    def _masked(self, array: jax.Array) -> jax.Array:
        return jnp.where(jnp.arange(self.layout.size) < self.length, array, 0)
