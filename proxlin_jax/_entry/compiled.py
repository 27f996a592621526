"""What surrounds the body of every entry point."""

import functools
import re
import warnings
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from .._core.conversion import warn_of_rounding
from .._core.status import Status
from .._linearization.diagnosis import Names, diagnosis
from .._linearization.problem import Problem
from .._runtime.cache import LARGE, SMALL, Cache, is_eager
from .._runtime.diffrax import advice_on_failures
from .._runtime.host import original_errors
from .._runtime.program import is_traced_function
from .._runtime.sharding import on_their_device, with_inferred_sharding
from .._runtime.solver_config import solver_config
from .._solution import Solution, SolveWarning

T = TypeVar("T")
S = TypeVar("S", bound=Solution)


def compiled(function: Callable[..., T], cache: Cache = LARGE) -> Callable[..., T]:
    """Like `jax.jit`, but in a bounded cache, under `solver_config`, and for any sharding."""

    cached = cache(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        leaves, structure = jax.tree.flatten(arguments, is_leaf=is_traced_function)
        # What a function captured must keep the types that it was traced with.
        own = {k: leaf for k, leaf in enumerate(leaves) if not is_traced_function(leaf)}

        def merged(own: dict[int, Any]) -> T:
            parts = (own.get(k, leaf) for k, leaf in enumerate(leaves))
            return cached(*jax.tree.unflatten(structure, parts))

        with solver_config():
            return with_inferred_sharding(merged, own)

    return call


def compiled_small(function: Callable[..., T]) -> Callable[..., T]:
    """Like `compiled`, for a function with no solve in it, of which many more are kept."""
    return compiled(function, SMALL)


def finish(
    function: Callable[..., S],
    problem: Problem,
    *rest: Any,
    names: Names = "c(x)",
    unknowns: Callable[[int], str] | None = None,
) -> S:
    """Call a compiled solve, and tell the user's own code of a failure that is already known.

    `unknowns` gives the user's name for an entry of a vector `x`.
    """
    arguments = problem, *rest
    warn_of_rounding(arguments, stacklevel=4)
    with original_errors():
        solution = on_their_device(function)(*arguments)
        status = solution.status
        code = 0 if isinstance(status, jax.core.Tracer) else int(status)
    if code:
        message = f"{Status(code).name}: {Status(code).message}"
        if code == Status.NONFINITE and is_eager():
            message += " " + diagnosis(problem, solution, names) + advice_on_failures(problem._c)
        if unknowns is not None:
            message = re.sub(r"\bx\[(\d+)\]", lambda found: unknowns(int(found[1])), message)
        warnings.warn(message, SolveWarning, stacklevel=4)
    return solution
