"""Calling NumPy code from a compiled program."""

import contextlib
import itertools
import math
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

    Numbers of over 32 bits are passed as 32-bit words, since the callback may run in a thread where
    x64 is off.
    """
    inputs = [jnp.asarray(array) for array in arrays]
    types = [(array.shape, array.dtype) for array in inputs]
    shape, dtype = like.shape, np.dtype(like.dtype)

    def callback(*raw: Any) -> np.ndarray:
        values = (np.asarray(r).view(d).reshape(s) for r, (s, d) in zip(raw, types, strict=True))
        try:
            return np.asarray(function(*values), dtype).ravel().view(np.uint32)
        except BaseException as error:
            number = next(_numbers)
            for failures in _listeners.copy().values():
                failures[number] = error
            summary = f"{type(error).__name__}: {error} [host failure {number}]"
            raise RuntimeError(summary) from error

    result = jax.ShapeDtypeStruct((math.prod(shape) * dtype.itemsize // 4,), np.uint32)
    raw = (a.ravel().view(np.uint32) if a.itemsize > 4 else a.ravel() for a in inputs)
    answer: jax.Array = jax.pure_callback(callback, result, *raw, vmap_method="sequential")
    return answer.view(dtype).reshape(shape)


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
