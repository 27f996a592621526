"""What surrounds the body of every entry point."""

import functools
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from .._core.host import original_errors
from .._core.sharding import with_inferred_sharding
from .._core.status import Status
from .._solution import Solution, SolveWarning

T = TypeVar("T")
S = TypeVar("S", bound=Solution)


def compiled(function: Callable[..., T]) -> Callable[..., T]:
    """Like `jax.jit`, with matrix products in full precision and inputs sharded in any way."""

    @functools.wraps(function)
    def precise(*arguments: Any) -> T:
        with jax.default_matmul_precision("highest"):
            return function(*arguments)

    return functools.partial(with_inferred_sharding, jax.jit(precise))


def finish(function: Callable[..., S], *arguments: Any) -> S:
    """Call a compiled solve, and tell the user's own code of a failure that is already known."""
    with original_errors():
        solution = function(*arguments)
        status = solution.status
        code = 0 if isinstance(status, jax.core.Tracer) else int(status)
    if code:
        warnings.warn(f"{Status(code).name}: {Status(code).message}", SolveWarning, stacklevel=3)
    return solution
