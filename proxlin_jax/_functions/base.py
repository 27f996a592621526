"""The base class of convex functions, and the structure a function may declare."""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike

from .._core.conversion import as_numbers
from .._core.records import Record
from .._core.trees import PyTree, as_inexact, broadcast, ravel, real_dtype
from .plq import PLQ


def scalar(name: str, value: Any, y: PyTree) -> jax.Array:
    """Return a parameter that must be one number, in the precision of `y`."""
    if not jax.tree_util.all_leaves([value]) or jnp.ndim(value):
        raise ValueError(
            f"`{name}` must be a scalar; got {jax.tree.map(jnp.shape, value)}. Use `Blocks` to "
            "give each part of a pytree its own function."
        )
    return jnp.asarray(value, min(map(real_dtype, jax.tree.leaves(y))))


@functools.singledispatch
def scale(function: Any, factor: ArrayLike) -> "ConvexFunction":
    """Return `factor * function`. `calculus/rules.py` implements this and `add`."""
    raise TypeError(f"Cannot scale {function!r}.")


@functools.singledispatch
def add(first: Any, second: Any) -> "ConvexFunction":
    """Return `first + second`."""
    raise TypeError(f"Cannot add to {first!r}.")


class ConvexFunction(Record, abc.ABC):
    """A closed convex function of a pytree, given by its value and its proximal map.

    A subclass is a pytree whose leaves are its attributes, so its numbers can be traced and
    batched. It can be multiplied by a positive number.

    >>> import jax.numpy as jnp
    >>> import proxlin_jax as pl
    >>> class Ridge(pl.ConvexFunction):
    ...     def __init__(self, weight):
    ...         self.weight = weight
    ...     def __call__(self, y):
    ...         return self.weight * jnp.sum(y**2)
    ...     def prox(self, y, t):
    ...         return y / (1 + 2 * t * self.weight)
    >>> float((3 * Ridge(0.5))(jnp.ones(2)))
    3.0
    """

    #: Set this to True in a function that is a sum over entries. It can then be added to a `Box`,
    #: and its `prox` must accept one step per entry, as a pytree like `y`.
    separable: ClassVar[bool] = False

    #: If the function is smooth and `jax.grad` can differentiate it, set this to a Lipschitz
    #: constant of its gradient.
    smoothness: ClassVar[float | None] = None

    # Makes `array * function` defer to `__rmul__`.
    __array_ufunc__ = None

    @abc.abstractmethod
    def __call__(self, y: PyTree) -> jax.Array:
        """Return the value at `y`, which is infinite outside the domain."""

    @abc.abstractmethod
    def prox(self, y: PyTree, t: ArrayLike) -> PyTree:
        """Return the minimiser over `p` of `f(p) + ‖p − y‖² / (2t)`, for a scalar `t > 0`."""

    def __mul__(self, factor: ArrayLike) -> "ConvexFunction":
        return scale(self, factor)

    __rmul__ = __mul__

    def __add__(self, other: "ConvexFunction") -> "ConvexFunction":
        return add(self, other)

    __radd__ = __add__

    # The rest declares the function's structure. Each default is valid for any function, and an
    # override makes solves faster or more accurate. `y` is a pytree of floating-point arrays.

    @property
    def _is_set(self) -> bool:
        """Whether the function is known to take only the values 0 and infinity."""
        return False

    @property
    def _has_domain(self) -> bool:
        """Whether the function is known to be infinite somewhere."""
        return self._is_set

    @property
    def _is_entrywise(self) -> bool:
        """Whether the function is a sum of functions of one entry each."""
        return self.separable

    @property
    def _is_quadratic(self) -> bool:
        """Whether the Hessian is constant, and equal to the diagonal `_smoothness`."""
        return False

    @property
    def _is_square(self) -> bool:
        """Whether `f(a y) = a² f(y)`."""
        return False

    @property
    def _is_coercive(self) -> bool:
        """Whether the function is known to grow without bound in each entry of nonzero weight."""
        return self._is_square

    @property
    def _is_linear(self) -> bool:
        """Whether the gradient is constant."""
        return False

    @property
    def _is_polyhedral(self) -> bool:
        """Whether the function has a `_plq` with no quadratic piece."""
        return False

    @property
    def _has_linear_part(self) -> bool:
        """Whether the function is linear in some entries, as it is in a program's objective.

        In those entries the only curvature of `h(c(x))` is that of `c`.
        """
        return self._is_linear

    @property
    def _ignores_zeros(self) -> bool:
        """Whether padding `y` with zeros changes nothing, provided the parameters are scalars."""
        return False

    def _lipschitz(self, y: PyTree) -> jax.Array | None:
        """Return a Lipschitz constant on pytrees like `y`, if one is known."""
        return None

    def _steps(self, t: PyTree, merge: Callable[[jax.Array], jax.Array]) -> PyTree:
        """Turn one step size per entry into a `t` for `prox`.

        If `prox` needs one step size for several entries, `merge` reduces theirs to one number.
        """
        return t if self._is_entrywise else merge(ravel(t))

    def _weights(self, y: PyTree) -> PyTree:
        """Return factors that bring the entries to common units. They must broadcast to `y`."""
        return 1.0

    def _project(self, y: PyTree) -> PyTree:
        """Return `y` if it is in the domain, and otherwise the nearest point that is."""
        nearest = self.prox(y, float(jnp.finfo(real_dtype(ravel(y))).tiny) ** 0.5)
        inside = jnp.isfinite(self(y))
        return jax.tree.map(lambda a, b: jnp.where(inside, a, b), y, nearest)

    def _change(self, y: PyTree, step: PyTree, moved: PyTree) -> jax.Array:
        """Return `f(moved) − f(y)`, where `moved ≈ y + step`. An override avoids cancellation."""
        return self(moved) - self(y)

    def _moreau(self, y: PyTree, shift: PyTree, t: PyTree) -> tuple[PyTree, PyTree]:
        """Write `y + shift` as `p + t w`, with `w` a subgradient at `p`, and return `(p, w)`.

        `y` and `shift` are passed separately because `shift` may be below the rounding error of
        `y`.
        """
        moved = jax.tree.map(jnp.add, y, shift)
        p = self.prox(moved, t)
        if self._smoothness(y) is not None:
            return p, self._gradient(p)

        def slope(y: jax.Array, shift: jax.Array, p: jax.Array, t: jax.Array) -> jax.Array:
            return jnp.where(p == y + shift, 0, (y - p) + shift) / t

        return p, jax.tree.map(slope, y, shift, p, broadcast(t, y, "t"))

    def _smoothness(self, y: PyTree) -> PyTree | None:
        """Return a diagonal bound on the Hessian that broadcasts to `y`, or None if nonsmooth."""
        return None

    def _gradient(self, y: PyTree) -> PyTree:
        """Return the gradient of a smooth function: `∂f/∂Re + i ∂f/∂Im` on complex entries."""
        return jax.tree.map(jnp.conj, jax.grad(self)(y))

    def _plq(self, y: PyTree) -> PLQ | None:
        """Return the piecewise linear-quadratic form on the real pytree `y`, if there is one."""
        return None


@dataclasses.dataclass(frozen=True, eq=False)
class Builtin(ConvexFunction):
    """A function of the catalogue: a frozen dataclass that checks its parameters and inputs."""

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name not in self._static:
                vars(self)[name] = jax.tree.map(
                    lambda leaf, name=name: self._number(name, leaf), value, is_leaf=is_function
                )
        super().__post_init__()

    def _number(self, name: str, leaf: Any) -> Any:
        if isinstance(leaf, int):
            return float(leaf)
        if isinstance(leaf, range) or hasattr(leaf, "__array__"):
            leaf = as_numbers(leaf, name)
        if not (isinstance(leaf, float | complex | ConvexFunction) or hasattr(leaf, "dtype")):
            raise TypeError(f"{type(self).__name__}: `{name}` must hold numbers; got {leaf!r}.")
        return leaf

    def __call__(self, y: PyTree) -> jax.Array:
        """Return the value at `y`, which is infinite outside the domain."""
        return self._value(as_inexact(y))

    def prox(self, y: PyTree, t: ArrayLike = 1.0) -> PyTree:
        """Return the minimiser over `p` of `f(p) + ‖p − y‖² / (2t)`, for a scalar `t > 0`."""
        return self._prox(as_inexact(y), t)

    @abc.abstractmethod
    def _value(self, y: PyTree) -> jax.Array: ...

    @abc.abstractmethod
    def _prox(self, y: PyTree, t: PyTree) -> PyTree: ...


def is_function(node: Any) -> bool:
    """Tell whether `node` is a `ConvexFunction`, for use as `is_leaf`."""
    return isinstance(node, ConvexFunction)
