"""The adapter that lets any object with a value and a `prox` act as a convex function."""

import dataclasses
import types
from typing import Any

import jax
import jax.numpy as jnp

from .._core.packing import Packed
from .._core.trees import PyTree, broadcast
from .base import Builtin


@dataclasses.dataclass(frozen=True, eq=False)
class Custom(Builtin):
    """A user's function, with its outputs checked.

    An object that is not a pytree is kept as its class `kind` and a snapshot of its attributes, so
    that new arrays in it cause no compilation and a changed attribute is never missed.
    """

    contents: Packed
    kind: type | None

    _static = ("kind",)

    def __post_init__(self) -> None:
        """Leave the contents as the user gave them."""

    @property
    def _function(self) -> Any:
        if self.kind is None:
            return self.contents.unpack()
        function: Any = object.__new__(self.kind)
        vars(function).update(self.contents.unpack())
        return function

    @property
    def _is_entrywise(self) -> bool:
        return bool(getattr(self._function, "separable", False))

    def _smoothness(self, y: PyTree) -> PyTree | None:
        return getattr(self._function, "smoothness", None)

    def _value(self, y: PyTree) -> jax.Array:
        value = jnp.asarray(self._function(y))
        if value.shape != () or jnp.iscomplexobj(value):
            raise ValueError(
                f"{type(self._function).__name__}: a convex function must return one real number; "
                f"got shape {value.shape} and dtype {value.dtype}. Sum over the entries."
            )
        return value

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        p = self._function.prox(y, broadcast(t, y, "t") if self._is_entrywise else t)
        expected, got = jax.tree.map(jnp.shape, y), jax.tree.map(jnp.shape, p)
        if got != expected:
            raise ValueError(
                f"{type(self._function).__name__}: `prox` must return the shapes it was given, "
                f"{expected}; got {got}."
            )
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), p, y)


def has_prox(value: Any) -> bool:
    """Tell whether `value` looks like a convex function, or like its class."""
    return hasattr(value, "prox")


def adapt(function: Any, name: str) -> Builtin:
    """Return `function` as a member of the catalogue. Errors call it `name`."""
    if isinstance(function, Builtin):
        return function
    if isinstance(function, type):
        raise TypeError(
            f"`{name}` is the class {function.__name__}. Pass an instance: {function.__name__}()."
        )
    if not (callable(function) and has_prox(function)):
        raise TypeError(
            f"`{name}` must be a convex function such as `L1Norm()` or `Box(0, 1)`, or an object "
            f"of your own with a value `f(y)` and a proximal map `f.prox(y, t)`; got {function!r}."
        )
    kind = type(function)
    plain = jax.tree_util.all_leaves([function]) and not isinstance(function, types.FunctionType)
    copyable = kind.__new__ is object.__new__ and not any(
        vars(base).get("__slots__") for base in kind.__mro__
    )
    if plain and copyable and hasattr(function, "__dict__"):
        # Its code may branch on its Python numbers, so they stay static.
        return Custom(Packed.of(vars(function), trace_floats=False), kind)
    return Custom(Packed.of(function), None)
