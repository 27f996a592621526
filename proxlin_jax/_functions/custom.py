"""The adapter that lets any object with a value and a `prox` act as a convex function."""

import dataclasses
import types
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp

from .._core.packing import Packed
from .._core.trees import PyTree, broadcast
from .._tracing.fingerprint import content
from .._tracing.program import trace
from .base import Builtin


@dataclasses.dataclass(frozen=True, eq=False)
class Custom(Builtin):
    """A user's function, with its outputs checked.

    An object that is not a pytree is stored as its class `kind` and its attributes `contents`, so
    that changing its arrays needs no new compilation. Its code may also read other values, such as
    globals. So `reading` holds a fingerprint of its trace, and compiled code is reused only if that
    fingerprint is equal.
    """

    contents: Packed
    kind: type | None
    reading: Hashable = None

    _static = ("kind", "reading")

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

    def _call(self, method: Callable[..., Any], *arguments: Any) -> Any:
        # With x64 off, JAX caches its float32 copy of a NumPy array, and misses later changes in
        # place. Calling the method through `trace` avoids that.
        return (method if self.reading is None else trace(method, *arguments))(*arguments)

    def _value(self, y: PyTree) -> jax.Array:
        value: jax.Array = self._call(lambda y: jnp.asarray(self._function(y)), y)
        if value.shape != () or jnp.iscomplexobj(value):
            raise ValueError(
                f"{type(self._function).__name__}: a convex function must return one real number; "
                f"got shape {value.shape} and dtype {value.dtype}. Sum over the entries."
            )
        return value

    def _prox(self, y: PyTree, t: PyTree) -> PyTree:
        p = self._call(self._function.prox, y, broadcast(t, y, "t") if self._is_entrywise else t)
        expected, got = jax.tree.map(jnp.shape, y), jax.tree.map(jnp.shape, p)
        if got != expected:
            raise ValueError(
                f"{type(self._function).__name__}: `prox` must return the shapes it was given, "
                f"{expected}; got {got}."
            )
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), p, y)


def as_it_is_now(function: Any, use: Callable[[Any, jax.Array], Any]) -> Any:
    """Trace `use(function, t)` now, and store the fingerprint as each `Custom`'s `reading`."""

    def is_custom(node: Any) -> bool:
        return isinstance(node, Custom)

    parts, structure = jax.tree.flatten(function, is_custom)
    if not any(map(is_custom, parts)):
        return function
    try:
        traced = trace(use, function, 1.0)
        traits = [part._is_entrywise for part in parts if is_custom(part)]
        reading: Hashable = traced.program, *map(content, traced.captured), *traits
    except Exception:
        reading = object()  # The solve reports the error.
    return jax.tree.unflatten(
        structure,
        (dataclasses.replace(part, reading=reading) if is_custom(part) else part for part in parts),
    )


def has_prox(value: Any) -> bool:
    """Tell whether `value` looks like a convex function, or like its class."""
    return hasattr(value, "prox")


def adapt(function: Any, name: str) -> Builtin:
    """Return `function` as a `Builtin`, wrapping it if need be. `name` is for error messages."""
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
