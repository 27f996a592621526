"""Rules that build a convex function from others and keep its proximal map cheap."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from ..._core.numerics import divide, norm
from ..._core.records import Requirement, positive
from ..._core.trees import PyTree, ravel, unravel
from ..base import Builtin, ConvexFunction, add, scalar, scale
from ..catalogue.sets import Box
from ..custom import Custom
from ..plq import PLQ, stack
from .blocks import as_function


def _times(factor: ArrayLike, tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: factor * leaf, tree)


@dataclasses.dataclass(frozen=True, eq=False)
class _Derived(Builtin):
    """A function built from another. It inherits the traits below unless it overrides them."""

    function: ConvexFunction

    def __post_init__(self) -> None:
        vars(self)["function"] = as_function(self.function, "function")
        super().__post_init__()

    @property
    def _is_entrywise(self) -> bool:
        return self.function._is_entrywise

    @property
    def _has_linear_part(self) -> bool:
        return self.function._has_linear_part

    def _lipschitz(self, y: PyTree) -> jax.Array | None:
        return self.function._lipschitz(y)

    def _steps(self, t: PyTree, merge: Callable[[jax.Array], jax.Array]) -> PyTree:
        return self.function._steps(t, merge)

    def _weights(self, y: PyTree) -> PyTree:
        return self.function._weights(y)


@dataclasses.dataclass(frozen=True, eq=False)
class Scaled(_Derived):
    """`factor * function`."""

    factor: ArrayLike

    @property
    def _is_set(self) -> bool:
        return self.function._is_set

    @property
    def _has_domain(self) -> bool:
        return self.function._has_domain

    @property
    def _is_quadratic(self) -> bool:
        return self.function._is_quadratic

    @property
    def _is_linear(self) -> bool:
        return self.function._is_linear

    @property
    def _is_square(self) -> bool:
        return self.function._is_square

    @property
    def _is_coercive(self) -> bool:
        return self.function._is_coercive

    @property
    def _is_polyhedral(self) -> bool:
        return self.function._is_polyhedral

    @property
    def _ignores_zeros(self) -> bool:
        return self.function._ignores_zeros

    def _requirements(self) -> list[Requirement]:
        return [positive("factor", self.factor)]

    def _lipschitz(self, y: PyTree) -> jax.Array | None:
        constant = self.function._lipschitz(y)
        return None if constant is None else self._factor(y) * constant

    def _factor(self, y: PyTree) -> jax.Array:
        return scalar("factor", self.factor, y)

    def _value(self, y: PyTree) -> jax.Array:
        return self._factor(y) * self.function(y)

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        return self.function.prox(y, _times(self._factor(y), t))

    def _project(self, y: PyTree) -> PyTree:
        return self.function._project(y)

    def _change(self, y: PyTree, step: PyTree, moved: PyTree) -> jax.Array:
        return self._factor(y) * self.function._change(y, step, moved)

    def _moreau(self, y: PyTree, shift: PyTree, t: PyTree) -> tuple[PyTree, PyTree]:
        p, w = self.function._moreau(y, shift, _times(self._factor(y), t))
        return p, _times(self._factor(y), w)

    def _weights(self, y: PyTree) -> PyTree:
        factor = self._factor(y)
        return _times(jnp.sqrt(factor) if self._is_square else factor, self.function._weights(y))

    def _smoothness(self, y: PyTree) -> PyTree | None:
        return _times(self._factor(y), self.function._smoothness(y))

    def _gradient(self, y: PyTree) -> PyTree:
        return _times(self._factor(y), self.function._gradient(y))

    def _plq(self, y: PyTree) -> PLQ | None:
        form = self.function._plq(y)
        return None if form is None else form.times(self._factor(y))


@dataclasses.dataclass(frozen=True, eq=False)
class Boxed(_Derived):
    """`function + box`, for an entrywise function."""

    box: Box

    _has_domain = True

    @property
    def _is_polyhedral(self) -> bool:
        return self.function._is_polyhedral

    def _value(self, y: PyTree) -> jax.Array:
        return self.function(y) + self.box(y)

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        return self.box.prox(self.function.prox(y, t))

    def _project(self, y: PyTree) -> PyTree:
        return self.box.prox(self.function._project(y))

    def _change(self, y: PyTree, step: PyTree, moved: PyTree) -> jax.Array:
        return self.function._change(y, step, moved)

    def _plq(self, y: PyTree) -> PLQ | None:
        form = self.function._plq(y)
        bounds = self.box._plq(y)
        return None if form is None or bounds is None else stack([form, bounds])


scale.register(ConvexFunction, Scaled)


@add.register(ConvexFunction)
def _add(first: Any, second: Any) -> Boxed:
    """Return the sum of an entrywise function and a box, given in either order."""
    function, box = (first, second) if isinstance(second, Box) else (second, first)
    if isinstance(box, Box):
        function = as_function(function, "function")
        if function._is_entrywise and not function._has_domain:
            return Boxed(function, box)
    raise TypeError(
        f"Cannot add {type(first).__name__} and {type(second).__name__}: only a separable, finite "
        "function plus a `Box` keeps a simple proximal map. If your own function is separable, set "
        "`separable = True` on it. Otherwise return both arguments from `c`, with `Blocks` as `h`."
    )


@dataclasses.dataclass(frozen=True, eq=False)
class MoreauEnvelope(_Derived):
    """`min_p function(p) + ‖p − y‖² / (2 nu)`: a smooth function just below `function`."""

    nu: ArrayLike = 1.0

    def _requirements(self) -> list[Requirement]:
        return [positive("nu", self.nu)]

    def _nearest(self, y: PyTree, t: PyTree = 0.0) -> tuple[PyTree, PyTree]:
        """Return the proximal point and the slope of `function`, for the step `t + nu`."""
        nu = scalar("nu", self.nu, y)
        zero = jax.tree.map(jnp.zeros_like, y)
        return self.function._moreau(y, zero, jax.tree.map(lambda t: t + nu, t))

    def _value(self, y: PyTree) -> jax.Array:
        p, w = self._nearest(y)
        value = self.function(p)
        # Rounding can leave `p` just outside a user's set.
        value = jnp.where(jnp.isposinf(value), 0, value)
        return value + scalar("nu", self.nu, y) * norm(ravel(w)) ** 2 / 2

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        return self._moreau(y, jax.tree.map(jnp.zeros_like, y), t)[0]

    def _moreau(self, y: PyTree, shift: PyTree, t: PyTree) -> tuple[PyTree, PyTree]:
        p, w = self._nearest(jax.tree.map(jnp.add, y, shift), t)
        return jax.tree.map(jnp.add, p, _times(scalar("nu", self.nu, y), w)), w

    def _smoothness(self, y: PyTree) -> PyTree:
        nu, inner = scalar("nu", self.nu, y), self.function._smoothness(y)
        return 1 / nu if inner is None else jax.tree.map(lambda s: s / (1 + nu * s), inner)

    def _gradient(self, y: PyTree) -> PyTree:
        return self._nearest(y)[1]

    def _plq(self, y: PyTree) -> PLQ | None:
        form = self.function._plq(y)
        if form is None or form.shift.shape[0] > 1:
            return None
        return form._replace(smoothing=form.smoothing + scalar("nu", self.nu, y))


@dataclasses.dataclass(frozen=True, eq=False)
class Distance(Builtin):
    """The Euclidean distance to `set`: as part of `h`, an exact penalty for a constraint."""

    set: ConvexFunction

    def __post_init__(self) -> None:
        vars(self)["set"] = as_function(self.set, "set")
        parts = jax.tree.leaves(self.set, is_leaf=lambda node: isinstance(node, Custom))
        if not (self.set._is_set or any(isinstance(part, Custom) for part in parts)):
            raise TypeError(
                f"Distance: `set` must be a set such as `Box` or `L2Ball`; got {self.set!r}."
            )

    def _lipschitz(self, y: PyTree) -> jax.Array:
        return jnp.asarray(1.0)

    def _offset(self, y: PyTree) -> jax.Array:
        return ravel(y) - ravel(self.set.prox(y, 1.0))

    def _value(self, y: PyTree) -> jax.Array:
        return norm(self._offset(y))

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        offset = self._offset(y)
        distance = norm(offset)
        return unravel(ravel(y) - offset * jnp.where(distance > t, divide(t, distance), 1), y)
