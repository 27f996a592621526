"""The bounded caches that hold every compiled function."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import jax
from jax.extend.core import get_opaque_trace_state

from .persistent import persistent

T = TypeVar("T")


def is_eager() -> bool:
    """Tell whether this code runs outside `jit`, `vmap` and every other transformation."""
    with jax.core.eval_context():
        top = get_opaque_trace_state()
    return bool(get_opaque_trace_state() == top)


def known_primals(tree: T) -> T | None:
    """Return the concrete values of a pytree that is being differentiated outside `jit`.

    Return None if no leaf is traced, or if a leaf is traced by `jit` or `vmap`.
    """
    leaves, structure = jax.tree.flatten(tree)
    traced = [isinstance(leaf, jax.core.Tracer) for leaf in leaves]
    values = [jax.lax.stop_gradient(a) if t else a for a, t in zip(leaves, traced, strict=True)]
    if not any(traced) or any(isinstance(value, jax.core.Tracer) for value in values):
        return None
    return cast(T, jax.tree.unflatten(structure, values))


def top_level_jit(function: Callable[..., Any]) -> Any:
    """Like `jax.jit`, for calls outside every transformation, where XLA can be given options."""
    return _QuickJit(function) if has_older_emitters() else jax.jit(function)


@functools.cache
def has_older_emitters() -> bool:
    """Tell whether this XLA still accepts the option `xla_cpu_use_fusion_emitters`."""
    try:
        jax.jit(lambda: ()).lower().compile({"xla_cpu_use_fusion_emitters": False})
    except jax.errors.JaxRuntimeError:
        return False
    return True


class _QuickJit:
    """A jitted function that is compiled with XLA's older CPU emitters if possible.

    They compile in about half the time, and their code is as fast. They lack a few operations, such
    as clipping Booleans. If the function uses one, it is compiled again with the newer emitters.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._jitted, self._newer = (
            jax.jit(function, compiler_options={"xla_cpu_use_fusion_emitters": newer})
            for newer in (False, True)
        )
        self.trace, self.lower = self._jitted.trace, self._jitted.lower

    def __call__(self, *arguments: Any) -> Any:
        try:
            return self._jitted(*arguments)
        except jax.errors.JaxRuntimeError as error:
            if "UNIMPLEMENTED" not in str(error):
                raise
        self._jitted = self._newer
        return self._jitted(*arguments)


class Cache:
    """A thread-safe cache that keeps the `size` most recently used values.

    With `on_disk`, the jitted functions that `persistent` accepts are also saved for other
    processes.
    """

    def __init__(self, size: int, *, on_disk: bool = False) -> None:
        self._size, self._on_disk, self._lock = size, on_disk, threading.RLock()
        self._values: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        """Return the value for this key. If there is none, call `make` and store its result."""
        with self._lock:
            if (value := self._values.pop(key, None)) is None:
                value = make()
            self._values[key] = value
            if len(self._values) > self._size:
                self._values.popitem(last=False)
            return cast(T, value)

    def jit(self, function: Callable[..., T], *arguments: Any) -> tuple[Any, list[Any]]:
        """Return `function`, jitted for arguments like these, and the leaves to call it with.

        Each key has its own jitted function, so evicting the key frees the executable. That
        function takes only leaves, because JAX's own caches would keep the static parts of a pytree
        alive.
        """
        leaves, structure = jax.tree.flatten(arguments)

        def make() -> Any:
            def flat(*leaves: Any) -> T:
                return function(*jax.tree.unflatten(structure, leaves))

            flat.__name__ = PREFIX + function.__name__.lstrip("_")
            if not eager:
                return jax.jit(flat)
            jitted = top_level_jit(flat)
            return persistent(function, jitted, structure) if on_disk else jitted

        eager = is_eager()
        on_disk = self._on_disk and eager and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
        # Unlike a jitted function, a program loaded from the disk is not recompiled when JAX's
        # options change. So the key includes `enable_x64`.
        key = function, eager, on_disk, jax.enable_x64.value, structure, *map(jax.typeof, leaves)
        return self.get(key, make), leaves

    def __call__(self, function: Callable[..., T]) -> Callable[..., T]:
        """Decorate a function of pytrees, like `jax.jit`."""

        @functools.wraps(function)
        def cached(*arguments: Any) -> T:
            jitted, leaves = self.jit(function, *arguments)
            result: T = jitted(*leaves)
            return result

        return cached


# The prefix of each cached function's name, by which its call can be recognised in a jaxpr.
PREFIX = "proxlin_"

# The executable of a whole solve takes about 25 MB and 800 memory maps, and Linux allows a process
# 65,530 maps. One pass takes a third of that, and a model with its Jacobian a twentieth.
LARGE, PASSES, SMALL = Cache(16), Cache(64, on_disk=True), Cache(128, on_disk=True)
