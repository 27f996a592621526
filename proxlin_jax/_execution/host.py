"""Calling NumPy code from a compiled program."""

import contextlib
import importlib.util
import itertools
import re
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._tracing.diffrax import EXHAUSTED

# XLA keeps only the text of an exception that a callback raises. So a unique number is added to the
# text, and the exception is stored under that number for every active `original_errors`, since the
# callback may run in any thread.
_listeners: dict[int, dict[int, BaseException]] = {}
_numbers = itertools.count()


def call_host(function: Callable[..., Any], like: Any, *arrays: Any) -> jax.Array:
    """Return `function(*arrays)`, computed in NumPy, with the shape and dtype of `like`.

    The function must not keep the arrays that it is given, because XLA reuses their memory.
    """
    inputs, result = list(map(jnp.asarray, arrays)), jax.ShapeDtypeStruct(like.shape, like.dtype)

    def call(*values: np.ndarray) -> np.ndarray:
        try:
            return np.asarray(function(*values), result.dtype).reshape(result.shape)
        except BaseException as error:
            number = next(_numbers)
            for failures in _listeners.copy().values():
                failures[number] = error
            summary = f"{type(error).__name__}: {error} [host failure {number}]"
            raise RuntimeError(summary) from error

    on_one_cpu = jax.default_backend() == "cpu" and jax.device_count() == 1
    if on_one_cpu and importlib.util.find_spec("jax.experimental.buffer_callback"):
        return _in_place(call, result, inputs)
    return _by_copying(call, result, inputs)


def _in_place(call: Callable[..., np.ndarray], result: Any, inputs: list[jax.Array]) -> jax.Array:
    """Let NumPy read and write XLA's own memory.

    `jax.pure_callback` would take 0.3 ms longer. It may also wait for one of XLA's threads to copy
    a large input, and so never return if the process has only one core.
    """
    from jax.experimental.buffer_callback import buffer_callback  # noqa: PLC0415

    def callback(_: Any, output: Any, *buffers: Any) -> None:
        np.asarray(output)[...] = call(*map(np.asarray, buffers))

    answer: jax.Array = buffer_callback(callback, result, vmap_method="sequential")(*inputs)
    return answer


def _by_copying(call: Callable[..., np.ndarray], result: Any, inputs: list[jax.Array]) -> jax.Array:
    """Pass long numbers as 32-bit words, since the callback may run in a thread without x64."""
    types = [(array.shape, array.dtype) for array in inputs]

    def callback(*raw: Any) -> np.ndarray:
        values = (np.asarray(r).view(d).reshape(s) for r, (s, d) in zip(raw, types, strict=True))
        return call(*values).ravel().view(np.uint32)

    words = jax.ShapeDtypeStruct((result.size * result.dtype.itemsize // 4,), np.uint32)
    raw = (a.ravel().view(np.uint32) if a.itemsize > 4 else a.ravel() for a in inputs)
    answer: jax.Array = jax.pure_callback(callback, words, *raw, vmap_method="sequential")
    return answer.view(result.dtype).reshape(result.shape)


@contextlib.contextmanager
def original_errors() -> Iterator[None]:
    """Raise the exception of a failed callback in place of XLA's report of it."""
    failures = _listeners[key := next(_numbers)] = dict[int, BaseException]()
    try:
        yield
    except (jax.errors.JaxRuntimeError, ValueError) as report:
        for number in re.findall(r"\[host failure (\d+)\]", str(report))[::-1]:
            if (original := failures.get(int(number))) is not None:
                raise original from original.__cause__
        # Ctrl-C may also arrive in JAX's own code around the callback.
        if re.search(r"\bKeyboardInterrupt\b", str(report)):
            raise KeyboardInterrupt from None
        if EXHAUSTED in str(report):
            report.add_note(
                "Pass `throw=False` to Diffrax, so that the solve can reject this step."
            )
        raise
    finally:
        del _listeners[key]
